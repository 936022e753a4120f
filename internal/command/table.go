package command

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A Table finds commands by name. It does not change once built.
type Table struct {
	commands []*Command
	byName   map[string]*Command // subcommands too
}

// NewTable completes the families' commands and indexes them. A command with
// subcommands also gets HELP.
func NewTable(families ...Family) (*Table, error) {
	t := &Table{byName: map[string]*Command{}}
	for _, family := range families {
		for _, cmd := range family.Commands {
			if err := t.add(family, cmd); err != nil {
				return nil, err
			}
			t.commands = append(t.commands, cmd)
		}
	}
	return t, nil
}

func (t *Table) add(family Family, cmd *Command) error {
	if t.byName[cmd.Name] != nil {
		return fmt.Errorf("there are two commands named %s", strings.ToUpper(cmd.Name))
	}
	cmd.Family, cmd.ID, cmd.Event = family.Name, len(t.byName), cmp.Or(cmd.Event, cmd.Name)
	t.byName[cmd.Name] = cmd
	if cmd.Subcommands == nil {
		cmd.Categories |= family.Categories
	} else {
		cmd.Subcommands = append(cmd.Subcommands, helpCommand(cmd))
	}
	cmd.Categories |= cmd.impliedCategories()
	for _, sub := range cmd.Subcommands {
		sub.Name = cmd.Name + "|" + sub.Name
		if err := t.add(family, sub); err != nil {
			return err
		}
	}
	return nil
}

// Commands returns the commands, but not subcommands, family by family.
func (t *Table) Commands() []*Command { return slices.Clone(t.commands) }

// All returns the commands and the subcommands, in the order of their IDs.
func (t *Table) All() []*Command {
	return slices.SortedFunc(maps.Values(t.byName), func(a, b *Command) int { return a.ID - b.ID })
}

// Named returns the command called "name" or "parent|name" in any case, or nil.
func (t *Table) Named(name string) *Command {
	var buf [maxName]byte
	return t.byName[string(appendLower(buf[:0], name))]
}

// Lookup finds the command that args call, and checks their number. If only the
// number is wrong, it returns the command along with the error.
func (t *Table) Lookup(args []string) (*Command, error) {
	cmd := t.Named(args[0])
	if cmd == nil || strings.IndexByte(cmd.Name, '|') >= 0 {
		return nil, unknownCommand(args)
	}
	if cmd.Subcommands != nil && len(args) > 1 {
		var buf [maxName]byte
		name := appendLower(append(append(buf[:0], cmd.Name...), '|'), args[1])
		sub := t.byName[string(name)]
		if sub == nil {
			return nil, fmt.Errorf("ERR unknown subcommand '%s'. Try %s HELP.", Excerpt(args[1]), strings.ToUpper(cmd.Name))
		}
		cmd = sub
	}
	if cmd.Arity > 0 && len(args) != cmd.Arity || len(args) < -cmd.Arity {
		return cmd, cmd.ArityError()
	}
	return cmd, nil
}

// maxName is longer than the name of any command.
const maxName = 64

func appendLower(dst []byte, s string) []byte {
	for i := range min(len(s), maxName) {
		c := s[i]
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		dst = append(dst, c)
	}
	return dst
}

func unknownCommand(args []string) error {
	var shown strings.Builder
	for _, arg := range args[1:] {
		room := maxExcerpt - shown.Len()
		if room <= 0 {
			break
		}
		arg = Excerpt(arg)
		fmt.Fprintf(&shown, "'%s' ", arg[:min(len(arg), room)])
	}
	return fmt.Errorf("ERR unknown command '%s', with args beginning with: %s", Excerpt(args[0]), &shown)
}

// Usage returns the command's name and syntax, as in "SCRIPT LOAD script".
func (c *Command) Usage() string {
	return strings.TrimSpace(strings.ToUpper(strings.ReplaceAll(c.Name, "|", " ")) + " " + c.Syntax)
}

func helpCommand(parent *Command) *Command {
	return &Command{
		Name: "help", Arity: 2, Flags: Loading | Stale,
		Summary: "Lists the subcommands.",
		Run: func(c *Call) error {
			name := strings.ToUpper(parent.Name)
			c.Reply.Array(1 + 2*len(parent.Subcommands))
			c.Reply.Status(name + " <subcommand> [<arg> [value] [opt] ...]. Subcommands are:")
			for _, sub := range parent.Subcommands {
				c.Reply.Status(strings.TrimPrefix(sub.Usage(), name+" "))
				c.Reply.Status("    " + sub.Summary)
			}
			return nil
		},
	}
}
