package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/moonsett/moonsett/internal/resp"
)

// Apply applies one directive, as a line of a config file would.
func (c *Config) Apply(name string, args ...string) error {
	if isUserDirective(name) {
		c.Users.declare(userDirective, args)
		return nil
	}
	if isSentinelDirective(name) {
		return c.applySentinel(args)
	}
	if isPluginSetting(name) {
		c.applyPluginSetting(name, args)
		return nil
	}
	s := Find(name)
	if s == nil {
		return fmt.Errorf("unknown directive %q", name)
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
			return fmt.Errorf("expected a --directive, but got %q", args[0])
		}
		// "--port 6380" may also come as one argument.
		directive, ok := resp.SplitArgs(name)
		if !ok || len(directive) == 0 {
			return fmt.Errorf("%q is not a directive", args[0])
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
	return Find(name) != nil || isUserDirective(name) || isSentinelDirective(name) || isPluginSetting(name)
}

// ApplyFile applies a config file.
func (c *Config) ApplyFile(path string) error {
	text, err := ReadText(path)
	if err != nil {
		return fmt.Errorf("read config file: %w", err)
	}
	for i, line := range strings.Split(text, "\n") {
		origin := fmt.Sprintf("%s:%d", path, i+1)
		if err := c.applyLine(origin, line); err != nil {
			return fmt.Errorf("%s: %w", origin, err)
		}
	}
	c.File, err = filepath.Abs(path)
	return err
}

func (c *Config) applyLine(origin, line string) error {
	if strings.HasPrefix(strings.TrimSpace(line), "#") {
		return nil
	}
	directive, ok := resp.SplitArgs(line)
	if !ok {
		return errors.New("unbalanced quotes")
	}
	if len(directive) == 0 {
		return nil
	}
	if isUserDirective(directive[0]) {
		c.Users.declare(origin, directive[1:])
		return nil
	}
	return c.Apply(directive[0], directive[1:]...)
}

// ReadText reads a text file as any editor may have saved it. It decodes what a
// byte-order mark declares, and ends every line with a plain newline.
func ReadText(path string) (string, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	if data, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), data); err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data)), nil
}
