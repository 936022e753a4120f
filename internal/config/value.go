package config

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A value is a field of a Config, in text form. Its errors are worded as
// CONFIG SET reports them. Set never changes memory that a copy shares.
type value interface {
	String() string
	Set(string) error
}

// A list is a value that a config file gives as several words.
type list interface {
	value
	// repeats reports whether a second directive adds to the first.
	repeats() bool
}

type text struct{ p *string }

func (v text) String() string { return *v.p }

func (v text) Set(s string) error {
	*v.p = s
	return nil
}

type words struct{ p *[]string }

func (v words) String() string { return strings.Join(*v.p, " ") }
func (words) repeats() bool    { return false }

func (v words) Set(s string) error {
	*v.p = strings.Fields(s)
	return nil
}

type boolean struct{ p *bool }

func (v boolean) String() string {
	if *v.p {
		return "yes"
	}
	return "no"
}

func (v boolean) Set(s string) error {
	if s = strings.ToLower(s); s != "yes" && s != "no" {
		return errors.New("argument must be 'yes' or 'no'")
	}
	*v.p = s == "yes"
	return nil
}

type choice struct {
	p       *string
	choices []string
}

func (v choice) String() string { return *v.p }

func (v choice) Set(s string) error {
	if s = strings.ToLower(s); !slices.Contains(v.choices, s) {
		return fmt.Errorf("argument(s) must be one of the following: %s", strings.Join(v.choices, ", "))
	}
	*v.p = s
	return nil
}

type integer struct {
	p        *int
	min, max int
}

func (v integer) String() string { return strconv.Itoa(*v.p) }

func (v integer) Set(s string) error {
	n, err := strconv.Atoi(s)
	if err != nil {
		return errors.New("argument couldn't be parsed into an integer")
	}
	if n < v.min || n > v.max {
		return fmt.Errorf("argument must be between %d and %d inclusive", v.min, v.max)
	}
	*v.p = n
	return nil
}

// A size is a number of bytes, with an optional unit.
type size struct {
	p   *int64
	min int64
}

var units = map[string]int64{"": 1, "b": 1, "k": 1e3, "kb": 1 << 10, "m": 1e6, "mb": 1 << 20, "g": 1e9, "gb": 1 << 30}

func (v size) String() string { return strconv.FormatInt(*v.p, 10) }

func (v size) Set(s string) error {
	s = strings.ToLower(s)
	digits := strings.TrimRight(s, "bkmg")
	n, err := strconv.ParseUint(digits, 10, 63)
	unit := units[s[len(digits):]]
	if err != nil || unit == 0 || int64(n) > math.MaxInt64/unit {
		return errors.New("argument must be a memory value")
	}
	if int64(n)*unit < v.min {
		return fmt.Errorf("argument must be between %d and %d inclusive", v.min, math.MaxInt64)
	}
	*v.p = int64(n) * unit
	return nil
}

type savePoints struct{ p *[]SavePoint }

func (savePoints) repeats() bool { return true }

func (v savePoints) String() string {
	var pairs []string
	for _, point := range *v.p {
		pairs = append(pairs, fmt.Sprint(point.Seconds, point.Changes))
	}
	return strings.Join(pairs, " ")
}

func (v savePoints) Set(s string) error {
	points := []SavePoint{}
	for pair := range slices.Chunk(strings.Fields(s), 2) {
		seconds, err1 := strconv.ParseInt(pair[0], 10, 64)
		changes, err2 := strconv.ParseInt(pair[len(pair)-1], 10, 64)
		if len(pair) != 2 || err1 != nil || err2 != nil || seconds < 1 || changes < 0 {
			return errors.New("Invalid save parameters")
		}
		points = append(points, SavePoint{seconds, changes})
	}
	*v.p = points
	return nil
}
