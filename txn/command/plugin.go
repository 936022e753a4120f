package command

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/moonsett/moonsett/plugins"
)

// PluginFamily is the family of every plugin's commands. It is Redis's word for them.
const PluginFamily = "module"

const (
	namePunctuation  = "_.-:"
	maxDocumentation = 1 << 10
	// maxNesting bounds how deeply plugins' commands may call one another.
	maxNesting = 16
)

func isName(name, punctuation string) bool {
	return name != "" && len(name) < maxName && !strings.ContainsFunc(name, func(r rune) bool {
		return (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && !strings.ContainsRune(punctuation, r)
	})
}

// IsPluginStyle reports whether name is one that only a plugin's command can have.
func IsPluginStyle(name string) bool {
	return isName(name, namePunctuation) && strings.Contains(name, ".")
}

// CheckPluginName refuses a name that no plugin may have.
func CheckPluginName(name string) error {
	if !isName(name, "_") {
		return fmt.Errorf("a plugin's name is 1 to %d letters, digits and underscores", maxName-1)
	}
	return nil
}

// FromPlugin checks what a plugin in Go or Lua declares, and returns its entry for
// the table, which has run in place of the declared handler.
func FromPlugin(declared plugins.Command, run Handler) (*Command, error) {
	cmd := &Command{
		Name: strings.ToLower(declared.Name), Arity: declared.Arity, Flags: pluginFlags(declared.Flags),
		Syntax: declared.Syntax, Summary: declared.Summary,
		Run: func(c *Call) error {
			depth := 0
			for outer := c.Parent; outer != nil; outer = outer.Parent {
				depth++
			}
			if depth > maxNesting {
				return errors.New("ERR plugins' commands call one another too deeply")
			}
			return run(c)
		},
	}
	var err error
	switch {
	case !isName(declared.Name, namePunctuation):
		return nil, fmt.Errorf("a command's name is 1 to %d letters, digits and any of _.-: unlike %q", maxName-1, Excerpt(declared.Name))
	case max(len(declared.Syntax), len(declared.Summary)) > maxDocumentation:
		err = fmt.Errorf("its syntax or summary is longer than %d bytes", maxDocumentation)
	case declared.Arity == 0:
		err = errors.New("its arity is 0, but the name counts as an argument")
	case declared.Keys != plugins.Keys{}:
		cmd.Keys, err = pluginKeys(declared)
	}
	if err != nil {
		return nil, fmt.Errorf("command %s: %w", declared.Name, err)
	}
	return cmd, nil
}

func pluginFlags(declared plugins.Flags) Flags {
	// Nobody knows what a plugin does, so no script that calls one is replayed.
	flags := Nondeterministic
	for from, to := range map[plugins.Flags]Flags{plugins.Blocking: Blocking, plugins.Admin: Admin, plugins.Fast: Fast} {
		if declared&from != 0 {
			flags |= to
		}
	}
	switch {
	case declared&plugins.Write == 0:
		return flags | ReadOnly
	case declared&plugins.AllowOOM == 0:
		return flags | Write | DenyOOM
	}
	return flags | Write
}

func pluginKeys(declared plugins.Command) ([]KeySpec, error) {
	first := declared.Keys.First
	last := cmp.Or(declared.Keys.Last, declared.Keys.First)
	step := cmp.Or(declared.Keys.Step, 1)
	const limit = 1 << 20
	if first < 1 || first > limit || step < 1 || step > limit || last > 0 && last < first {
		return nil, errors.New("its keys must start at argument 1 or later, and run forwards")
	}
	if declared.Arity > 0 && max(first, last) >= declared.Arity {
		return nil, errors.New("its keys lie beyond its arguments")
	}
	use := RO | Access
	if declared.Flags&plugins.Write != 0 {
		use = RW | Access | Update
	}
	return []KeySpec{KeyRange(first, last, step, use)}, nil
}
