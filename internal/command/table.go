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
	fixed  index
	loaded atomic.Pointer[loadedCommands]
	// renamed holds the names that clients must use instead. "" is none at all.
	renamed map[*Command]string

	mu  sync.Mutex     // serializes SetLoaded
	ids map[string]int // of commands that are or were loaded
}

// An index holds the commands of some families.
type index struct {
	commands []*Command
	byName   map[string]*Command // subcommands too
	owners   map[string]string   // which plugin has each name
}

// loadedCommands are those that come and go while the server runs.
type loadedCommands struct {
	index
	families []Family
}

// maxLoaded is the most commands that may be loaded at once.
const maxLoaded = 1024

// NewTable completes the families' commands and indexes them. A command with
// subcommands also gets HELP.
func NewTable(families ...Family) (*Table, error) {
	t := &Table{ids: map[string]int{}}
	t.loaded.Store(new(loadedCommands))
	for _, family := range families {
		for _, cmd := range family.Commands {
			if err := t.fixed.refuse(family, cmd); err != nil {
				return nil, err
			}
			t.fixed.add(family, cmd, func(cmd *Command) { cmd.complete(family, len(t.fixed.byName)) })
		}
	}
	return t, nil
}

// complete fills in what the table knows of a command.
func (c *Command) complete(family Family, id int) {
	c.Family, c.ID, c.Event = family.Name, id, cmp.Or(c.Event, c.Name)
	if c.Subcommands == nil {
		c.Categories |= family.Categories
	} else {
		c.Subcommands = append(c.Subcommands, helpCommand(c))
	}
	c.Categories |= c.impliedCategories()
	for _, sub := range c.Subcommands {
		sub.Name = c.Name + "|" + sub.Name
	}
}

// refuse returns an error if a command's name is taken.
func (x *index) refuse(family Family, cmd *Command) error {
	name := strings.ToUpper(cmd.Name)
	switch owner, taken := x.owners[cmd.Name]; {
	case !taken:
		return nil
	case owner == "":
		return fmt.Errorf("command %s of plugin %s has the name of a built-in command", name, family.Plugin)
	default:
		return fmt.Errorf("command %s of plugin %s has the name of one of plugin %s", name, family.Plugin, owner)
	}
}

// add calls prepare for a command and for each subcommand, and adds them.
func (x *index) add(family Family, cmd *Command, prepare func(*Command)) {
	if x.byName == nil {
		x.byName, x.owners = map[string]*Command{}, map[string]string{}
	}
	prepare(cmd)
	x.commands, x.byName[cmd.Name], x.owners[cmd.Name] = append(x.commands, cmd), cmd, family.Plugin
	for _, sub := range cmd.Subcommands {
		prepare(sub)
		x.byName[sub.Name] = sub
	}
}

// CheckLoaded returns an error unless SetLoaded may be given the families.
func (t *Table) CheckLoaded(families ...Family) error {
	var loaded index
	for _, family := range families {
		for _, cmd := range family.Commands {
			if err := cmp.Or(t.fixed.refuse(family, cmd), loaded.refuse(family, cmd)); err != nil {
				return err
			}
			loaded.add(family, cmd, func(*Command) {})
		}
		if slices.Contains(slices.Collect(maps.Values(t.fixed.owners)), family.Plugin) {
			return fmt.Errorf("a plugin in Go is named %s", family.Plugin)
		}
	}
	if len(loaded.commands) > maxLoaded {
		return fmt.Errorf("plugins may load at most %d commands", maxLoaded)
	}
	return nil
}

// SetLoaded replaces, all at once, the commands that come and go. They have no
// subcommands. One that takes the place of another of its name gets the same ID.
func (t *Table) SetLoaded(families ...Family) {
	t.mu.Lock()
	defer t.mu.Unlock()
	next := &loadedCommands{families: families}
	for _, family := range families {
		for _, cmd := range family.Commands {
			next.add(family, cmd, func(*Command) {})
		}
	}
	for _, family := range families {
		for _, cmd := range family.Commands {
			if cmd.Family == "" { // or else it is complete, and in use
				cmd.complete(family, t.idLocked(cmd.Name, next))
				cmd.loaded = true
			}
			cmd.unloaded.Store(false)
		}
	}
	for _, cmd := range t.loaded.Swap(next).commands {
		cmd.unloaded.Store(next.byName[cmd.Name] != cmd)
	}
}

// idLocked takes the ID of a command that has gone, once there is no other.
func (t *Table) idLocked(name string, loaded *loadedCommands) int {
	id, known := t.ids[name]
	if !known {
		id = len(t.fixed.byName) + len(t.ids)
	}
	for old, oldID := range t.ids {
		if id < t.IDs() {
			break
		}
		if loaded.byName[old] == nil {
			delete(t.ids, old)
			id = oldID
		}
	}
	t.ids[name] = id
	return id
}

// Loaded returns what SetLoaded was last given.
func (t *Table) Loaded() []Family { return slices.Clone(t.loaded.Load().families) }

// IDs returns a number above the ID of every command that there can be.
func (t *Table) IDs() int { return len(t.fixed.byName) + maxLoaded }

// Commands returns the commands that clients can call, but not subcommands, family
// by family.
func (t *Table) Commands() []*Command {
	return slices.DeleteFunc(slices.Concat(t.fixed.commands, t.loaded.Load().commands), t.disabled)
}

// All returns the commands and the subcommands, in the order of their IDs.
func (t *Table) All() []*Command {
	all := slices.AppendSeq(slices.Clone(t.loaded.Load().commands), maps.Values(t.fixed.byName))
	slices.SortFunc(all, func(a, b *Command) int { return a.ID - b.ID })
	return all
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

// LookupOriginal is Lookup for callers that need not know what is renamed, such as a
// primary. It also takes the new names, which Redis puts in its stream.
func (t *Table) LookupOriginal(args []string) (*Command, error) {
	if cmd := t.Named(args[0]); cmd != nil {
		return t.resolve(cmd, args)
	}
	return t.Lookup(args)
}

func (t *Table) resolve(cmd *Command, args []string) (*Command, error) {
	if cmd == nil || strings.IndexByte(cmd.Name, '|') >= 0 {
		return nil, unknownCommand(args)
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
