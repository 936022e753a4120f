package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/resp"
)

// specialDirectives are no Settings: CONFIG GET and CONFIG SET do not know them.
var specialDirectives = []string{includeDirective, moduleDirective, renameDirective, sentinelDirective, userDirective}

// Apply applies one directive, as a line of a config file would.
func (c *Config) Apply(name string, args ...string) error { return c.apply(place{}, name, args) }

func (c *Config) apply(at place, name string, args []string) error {
	lower := strings.ToLower(name)
	switch {
	case lower == includeDirective:
		return c.include(at, args)
	case lower == moduleDirective:
		return errModule
	case lower == renameDirective:
		return c.applyRename(at, args)
	case isSentinelDirective(name):
		return c.applySentinel(args)
	case isUserDirective(name):
		c.Users.declare(cmp.Or(at.origin, userDirective), args)
	case isPluginSetting(name):
		c.applyPluginSetting(at, lower, args)
	case slices.Contains(foreignDirectives, lower):
		c.ignore(lower)
	default:
		return c.applySetting(name, args)
	}
	return nil
}

func (c *Config) applySetting(name string, args []string) error {
	s := Find(name)
	if s == nil {
		return unknownDirective(name, directiveNames())
	}
	v, arg := s.value(c), strings.Join(args, " ")
	if l, ok := v.(list); !ok && len(args) != 1 {
		return fmt.Errorf("%s takes one value, but has %d", s.Name, len(args))
	} else if ok && l.repeats() && arg != "" {
		arg = v.String() + " " + arg
	}
	if err := v.Set(arg); err != nil {
		return fmt.Errorf("%s: %w", s.Name, err)
	}
	if s.Inert() {
		c.ignore(s.Name)
	}
	return nil
}

// ApplyArgs applies a command line: [config-file] [--directive value ...].
func (c *Config) ApplyArgs(args []string) error {
	if len(args) > 0 && !strings.HasPrefix(args[0], "--") {
		if err := c.ApplyFile(args[0]); err != nil {
			return err
		}
		args = args[1:]
	}
	for len(args) > 0 {
		name, ok := strings.CutPrefix(args[0], "--")
		if !ok {
			return fmt.Errorf("expected a --directive, but got %q", shown(args[0]))
		}
		// "--port 6380" may also come as one argument.
		directive, ok := resp.SplitArgs(name)
		if !ok || len(directive) == 0 {
			return fmt.Errorf("%q is not a directive", shown(args[0]))
		}
		args = args[1:]
		// A first value may itself start with dashes, as a password might.
		for len(args) > 0 && (!strings.HasPrefix(args[0], "--") || len(directive) == 1 && !isFlag(args[0])) {
			directive, args = append(directive, args[0]), args[1:]
		}
		if err := c.Apply(directive[0], directive[1:]...); err != nil {
			return err
		}
	}
	return nil
}

func isFlag(arg string) bool {
	name, _, _ := strings.Cut(strings.TrimPrefix(arg, "--"), " ")
	return isDirective(name)
}

func isDirective(name string) bool {
	name = strings.ToLower(name)
	return Find(name) != nil || isPluginSetting(name) || slices.Contains(specialDirectives, name) || slices.Contains(foreignDirectives, name)
}
