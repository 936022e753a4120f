package config

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// An OutputLimit bounds the output that waits for a client. Zero is no bound.
type OutputLimit struct {
	Hard, Soft  int64
	SoftSeconds int // how long the output may stay above Soft
}

// Allows reports whether so many bytes may wait. It keeps in overSoftSince when
// the output went above the soft limit.
func (l OutputLimit) Allows(bytes int64, overSoftSince *time.Time) bool {
	switch {
	case l.Hard > 0 && bytes >= l.Hard:
		return false
	case l.Soft == 0 || bytes < l.Soft:
		*overSoftSince = time.Time{}
	case overSoftSince.IsZero():
		*overSoftSince = time.Now()
	default:
		return time.Since(*overSoftSince).Seconds() <= float64(l.SoftSeconds)
	}
	return true
}

// outputClasses are the classes of client, as CONFIG GET names them.
var outputClasses = []string{"normal", "slave", "pubsub"}

func outputClass(name string) int {
	if name == "replica" {
		name = "slave"
	}
	return slices.Index(outputClasses, name)
}

// OutputLimit returns the limit of the class "normal", "replica" or "pubsub".
func (c *Config) OutputLimit(class string) OutputLimit {
	return c.outputLimits[max(outputClass(class), 0)]
}

type outputLimits [3]OutputLimit

func (*outputLimits) repeats() bool { return true }

func (v *outputLimits) String() string {
	var classes []string
	for i, l := range v {
		classes = append(classes, fmt.Sprintf("%s %d %d %d", outputClasses[i], l.Hard, l.Soft, l.SoftSeconds))
	}
	return strings.Join(classes, " ")
}

// Set changes the classes that s names.
func (v *outputLimits) Set(s string) error {
	limits := *v
	for words := range slices.Chunk(strings.Fields(s), 4) {
		if len(words) < 4 {
			return errors.New("Wrong number of arguments in buffer limit configuration.")
		}
		i := outputClass(strings.ToLower(words[0]))
		if i < 0 {
			return errors.New("Invalid client class specified in buffer limit configuration.")
		}
		l := &limits[i]
		seconds := integer{&l.SoftSeconds, 0, math.MaxInt32}
		if errors.Join(size{&l.Hard, 0}.Set(words[1]), size{&l.Soft, 0}.Set(words[2]), seconds.Set(words[3])) != nil {
			return errors.New("Error in hard, soft or soft_seconds setting in buffer limit configuration.")
		}
	}
	*v = limits
	return nil
}
