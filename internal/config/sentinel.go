package config

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
)

// sentinelDirective is no Setting: its first word says what the line is about.
const sentinelDirective = "sentinel"

const (
	defaultPort  = 6379
	sentinelPort = 26379
)

// Sentinel is what sentinel directives stand for.
type Sentinel struct {
	// Only is set by --sentinel, for a process that holds no data.
	Only     bool
	Monitors []Monitor

	AnnounceIP   string
	AnnouncePort int
	// These decide whether clients are given host names or IP addresses.
	ResolveHostnames, AnnounceHostnames bool
	// User and Password are only shown, since members know each other without them.
	User, Password string
	// Ignored lists the directives that were given, and have no meaning here.
	Ignored []string
}

// A Monitor names a primary to be watched.
type Monitor struct {
	Name string
	// Address is where the primary is at first, as host:port.
	Address         string
	Quorum          int
	DownAfter       int // milliseconds
	FailoverTimeout int // milliseconds
	ParallelSyncs   int
	User, Password  string
	// The paths of programs, which only a file can set.
	NotificationScript, ReconfigScript string
}

// Redis's Sentinel writes the first of these into its file, to remember its state.
var inertSentinelDirectives = []string{
	"myid", "current-epoch", "config-epoch", "leader-epoch", "known-replica", "known-slave", "known-sentinel",
	"deny-scripts-reconfig", "master-reboot-down-after-period", "rename-command",
}

func isSentinelDirective(name string) bool { return strings.EqualFold(name, sentinelDirective) }

func (c *Config) applySentinel(args []string) error {
	if len(args) == 0 {
		c.Sentinel.Only = true
		if c.Port == defaultPort {
			c.Port = sentinelPort
		}
		return nil
	}
	name := strings.ToLower(args[0])
	if known := sentinelDirectives(); !slices.Contains(known, name) {
		return fmt.Errorf("sentinel: %w", unknownDirective(name, known))
	}
	if err := c.Sentinel.apply(name, args[1:]); err != nil {
		return fmt.Errorf("sentinel %s: %w", name, err)
	}
	return nil
}

func sentinelDirectives() []string {
	return slices.Concat([]string{"monitor"}, slices.Sorted(maps.Keys(new(Sentinel).fields())),
		slices.Sorted(maps.Keys(new(Monitor).fields())), slices.Sorted(maps.Keys(new(Monitor).scripts())), inertSentinelDirectives)
}

func (s *Sentinel) apply(name string, args []string) error {
	if name == "monitor" {
		return s.monitor(args)
	}
	if slices.Contains(inertSentinelDirectives, name) {
		s.ignore(name)
		return nil
	}
	if v := s.fields()[name]; v != nil {
		if len(args) != 1 {
			return fmt.Errorf("it takes one value, but has %d", len(args))
		}
		// The host names in a file are resolved whatever it says.
		if strings.HasPrefix(name, "sentinel-") || name == "resolve-hostnames" && strings.EqualFold(args[0], "no") {
			s.ignore(name)
		}
		return v.Set(args[0])
	}
	if len(args) != 2 {
		return errors.New("it takes the name of a primary, and a value")
	}
	m := s.Find(args[0])
	if m == nil {
		return errors.New("no sentinel monitor line before it names that primary")
	}
	if v := m.scripts()[name]; v != nil {
		return v.Set(args[1])
	}
	return m.Set(name, args[1])
}

func (s *Sentinel) ignore(name string) {
	if name = sentinelDirective + " " + name; !slices.Contains(s.Ignored, name) {
		s.Ignored = append(s.Ignored, name)
	}
}

func (s *Sentinel) monitor(args []string) error {
	switch {
	case len(args) != 4:
		return errors.New("it takes a name, a host, a port and a quorum")
	case !IsMonitorName(args[0]):
		return fmt.Errorf("%q cannot be the name of a primary", args[0])
	case s.Find(args[0]) != nil:
		return fmt.Errorf("%s is monitored already", args[0])
	case !IsHost(args[1]):
		return fmt.Errorf("%q is not a host", args[1])
	}
	m := NewMonitor(args[0])
	if err := m.Set("address", args[1]+" "+args[2]); err != nil {
		return err
	}
	if err := m.Set("quorum", args[3]); err != nil {
		return fmt.Errorf("the quorum: %w", err)
	}
	s.Monitors = append(s.Monitors, m)
	return nil
}

// IsMonitorName reports whether s is safe as a primary's name, within an event or a line of INFO.
func IsMonitorName(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r == ',' || r == '=' })
}

// NewMonitor returns one with the defaults, which lacks an address and a quorum.
func NewMonitor(name string) Monitor {
	return Monitor{Name: name, DownAfter: 30_000, FailoverTimeout: 180_000, ParallelSyncs: 1}
}

// Find returns the monitor with a name, or nil.
func (s *Sentinel) Find(name string) *Monitor {
	i := slices.IndexFunc(s.Monitors, func(m Monitor) bool { return m.Name == name })
	if i < 0 {
		return nil
	}
	return &s.Monitors[i]
}

func (s *Sentinel) fields() map[string]value {
	return map[string]value{
		"announce-ip":        hostName{&s.AnnounceIP},
		"announce-port":      integer{&s.AnnouncePort, 0, math.MaxUint16},
		"resolve-hostnames":  boolean{&s.ResolveHostnames},
		"announce-hostnames": boolean{&s.AnnounceHostnames},
		"sentinel-user":      text{&s.User},
		"sentinel-pass":      text{&s.Password},
	}
}

func (m *Monitor) fields() map[string]value {
	return map[string]value{
		"down-after-milliseconds": integer{&m.DownAfter, MinNodeTimeout, math.MaxInt32},
		"failover-timeout":        integer{&m.FailoverTimeout, 1, math.MaxInt32},
		"parallel-syncs":          integer{&m.ParallelSyncs, 1, math.MaxInt32},
		"auth-user":               text{&m.User},
		"auth-pass":               text{&m.Password},
	}
}

func (m *Monitor) scripts() map[string]value {
	return map[string]value{"notification-script": text{&m.NotificationScript}, "client-reconfig-script": text{&m.ReconfigScript}}
}
