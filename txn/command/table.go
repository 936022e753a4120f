package command

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

// A Table finds commands by name. It is safe for concurrent use.
type Table struct {
	fixed     index
	usual     spellings       // of the fixed commands that have not been renamed
	goPlugins map[string]bool // those that have commands
	loaded    atomic.Pointer[loadedCommands]
	// renamed holds the names that clients must use instead. "" is none at all.
	renamed map[*Command]string

	mu  sync.Mutex     // serializes changes to loaded
	ids map[string]int // of commands that are or were loaded
}

// An index holds the commands of some families.
type index struct {
	commands []*Command
	byName   map[string]*Command // subcommands too
	owners   map[string]string   // which plugin has each name
}

// NewTable completes the families' commands and indexes them. A command with
// subcommands also gets HELP.
func NewTable(families ...Family) (*Table, error) {
	t := &Table{goPlugins: map[string]bool{}, ids: map[string]int{}}
	t.loaded.Store(newLoadedCommands())
	for _, family := range families {
		for _, cmd := range family.Commands {
			if err := t.fixed.refuse(family, cmd); err != nil {
				return nil, err
			}
			t.goPlugins[family.Plugin] = true
			t.fixed.add(family, cmd, func(cmd *Command) { cmd.complete(family, len(t.fixed.byName)) })
			t.usual.add(cmd)
		}
	}
	return t, nil
}

// complete fills in what the table knows of a command.
func (c *Command) complete(family Family, id int) {
	c.Family = family.Name
	c.ID = id
	c.Event = cmp.Or(c.Event, c.Name)
	if c.Subcommands == nil {
		c.Categories |= family.Categories
	} else {
		c.Subcommands = append(c.Subcommands, helpCommand(c))
	}
	c.Categories |= c.impliedCategories()
	for _, sub := range c.Subcommands {
		sub.Name = c.Name + "|" + sub.Name
		sub.Flags |= c.Flags & inherited
	}
}

// refuse returns an error if a command's name is taken.
func (x *index) refuse(family Family, cmd *Command) error {
	if owner, taken := x.owners[cmd.Name]; taken {
		return nameTaken(family, cmd, owner)
	}
	return nil
}

func nameTaken(family Family, cmd *Command, owner string) error {
	name := strings.ToUpper(cmd.Name)
	if owner == "" {
		return fmt.Errorf("command %s of plugin %s has the name of a built-in command", name, family.Plugin)
	}
	return fmt.Errorf("command %s of plugin %s has the name of one of plugin %s", name, family.Plugin, owner)
}

// add calls prepare for a command and for each subcommand, and adds them.
func (x *index) add(family Family, cmd *Command, prepare func(*Command)) {
	if x.byName == nil {
		x.byName, x.owners = map[string]*Command{}, map[string]string{}
	}
	prepare(cmd)
	x.commands = append(x.commands, cmd)
	x.byName[cmd.Name] = cmd
	x.owners[cmd.Name] = family.Plugin
	for _, sub := range cmd.Subcommands {
		prepare(sub)
		x.byName[sub.Name] = sub
	}
}

// IDs returns a number above the ID of every command that there can be.
func (t *Table) IDs() int { return len(t.fixed.byName) + maxLoaded }

// Commands returns the commands that clients can call, but not subcommands, family
// by family.
func (t *Table) Commands() []*Command {
	return slices.DeleteFunc(slices.Concat(t.fixed.commands, t.loaded.Load().commands()), t.disabled)
}

// All returns the commands and the subcommands, in the order of their IDs.
func (t *Table) All() []*Command {
	all := slices.AppendSeq(t.loaded.Load().commands(), maps.Values(t.fixed.byName))
	slices.SortFunc(all, func(a, b *Command) int { return a.ID - b.ID })
	return all
}

// NamesIn returns the names of the commands and subcommands in a category.
func (t *Table) NamesIn(category Category) []string {
	return t.names(func(cmd *Command) bool { return cmd.Categories&category != 0 })
}

func (t *Table) names(wanted func(*Command) bool) (names []string) {
	for _, cmd := range t.All() {
		if wanted(cmd) {
			names = append(names, cmd.Name)
		}
	}
	return names
}

// Named returns the command called "name" or "parent|name" in any case, or nil.
func (t *Table) Named(name string) *Command {
	var buf [maxName]byte
	lower := appendLower(buf[:0], name)
	if cmd := t.fixed.byName[string(lower)]; cmd != nil {
		return cmd
	}
	return t.loaded.Load().byName[string(lower)]
}

// Lookup finds the command that args call, and checks their number. If only the
// number is wrong, it returns the command along with the error.
func (t *Table) Lookup(args []string) (*Command, error) { return t.resolve(t.called(args[0]), args) }

// LookupOriginal finds a command by its own name even if it is renamed, for callers such as a
// primary. It also takes the new names, which Redis puts in its stream.
func (t *Table) LookupOriginal(args []string) (*Command, error) {
	if cmd := t.Named(args[0]); cmd != nil {
		return t.resolve(cmd, args)
	}
	return t.Lookup(args)
}

func (t *Table) resolve(cmd *Command, args []string) (*Command, error) {
	if cmd == nil || strings.IndexByte(cmd.Name, '|') >= 0 {
		return nil, Unknown(args)
	}
	if cmd.Subcommands != nil && len(args) > 1 {
		var buf [maxName]byte
		name := appendLower(append(append(buf[:0], cmd.Name...), '|'), args[1])
		sub := t.fixed.byName[string(name)]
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

// Unknown returns the error for a command that the server does not have.
func Unknown(args []string) error {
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
