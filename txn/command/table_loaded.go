package command

import (
	"fmt"
	"maps"

	"github.com/tidwall/btree"
)

// maxLoaded is the most commands that may be loaded at once.
const maxLoaded = 1024

// loadedCommands are those that come and go while the server runs. They have no
// subcommands. Once shared they do not change: a change is made to a copy.
type loadedCommands struct {
	// A map is the quickest to look in, and maxLoaded keeps it quick to copy.
	byName   map[string]*Command
	byPlugin *btree.Map[string, []*Command]
	owners   *btree.Map[string, string] // which plugin has each name
}

func newLoadedCommands() *loadedCommands {
	return &loadedCommands{map[string]*Command{}, new(btree.Map[string, []*Command]), new(btree.Map[string, string])}
}

// without returns a copy that lacks a plugin's commands.
func (l *loadedCommands) without(plugin string) *loadedCommands {
	next := &loadedCommands{maps.Clone(l.byName), l.byPlugin.Copy(), l.owners.Copy()}
	commands, _ := next.byPlugin.Delete(plugin)
	for _, cmd := range commands {
		delete(next.byName, cmd.Name)
		next.owners.Delete(cmd.Name)
	}
	return next
}

func (l *loadedCommands) add(family Family) {
	l.byPlugin.Set(family.Plugin, family.Commands)
	for _, cmd := range family.Commands {
		l.byName[cmd.Name] = cmd
		l.owners.Set(cmd.Name, family.Plugin)
	}
}

// markUnloaded marks those of an earlier version's commands that l lacks.
func (l *loadedCommands) markUnloaded(earlier []*Command) {
	for _, cmd := range earlier {
		cmd.unloaded.Store(l.byName[cmd.Name] != cmd)
	}
}

// commands returns a new slice, in the order of the plugins' names.
func (l *loadedCommands) commands() (all []*Command) {
	for _, commands := range l.byPlugin.Values() {
		all = append(all, commands...)
	}
	return all
}

// CheckLoad returns the error that Load would.
func (t *Table) CheckLoad(family Family) error { return t.checkLoad(t.loaded.Load(), family) }

func (t *Table) checkLoad(loaded *loadedCommands, family Family) error {
	for _, cmd := range family.Commands {
		if err := t.fixed.refuse(family, cmd); err != nil {
			return err
		}
		if owner, taken := loaded.owners.Get(cmd.Name); taken && owner != family.Plugin {
			return nameTaken(family, cmd, owner)
		}
	}
	if t.goPlugins[family.Plugin] {
		return fmt.Errorf("a plugin in Go is named %s", family.Plugin)
	}
	if replaced, _ := loaded.byPlugin.Get(family.Plugin); len(loaded.byName)-len(replaced)+len(family.Commands) > maxLoaded {
		return fmt.Errorf("plugins may load at most %d commands", maxLoaded)
	}
	return nil
}

// Load replaces, all at once, the commands of one plugin, whose names must differ from
// one another. One that takes the place of another of its name gets the same ID.
func (t *Table) Load(family Family) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.CheckLoad(family); err != nil {
		return err
	}
	next := t.loaded.Load().without(family.Plugin)
	next.add(family)
	t.completeLocked(family, next)
	replaced, _ := t.loaded.Swap(next).byPlugin.Get(family.Plugin)
	next.markUnloaded(replaced)
	return nil
}

// Unload removes the commands of one plugin.
func (t *Table) Unload(plugin string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	next := t.loaded.Load().without(plugin)
	removed, _ := t.loaded.Swap(next).byPlugin.Get(plugin)
	next.markUnloaded(removed)
}

// SetLoaded replaces, all at once, the commands of every plugin that is loaded. It leaves
// out a family that Load would refuse after those before it, and returns why, by plugin.
func (t *Table) SetLoaded(families ...Family) (refused map[string]error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	next, refused := newLoadedCommands(), map[string]error{}
	for _, family := range families {
		if err := t.checkLoad(next, family); err != nil {
			refused[family.Plugin] = err
		} else {
			next.add(family)
		}
	}
	for _, family := range families {
		if refused[family.Plugin] == nil {
			t.completeLocked(family, next)
		}
	}
	next.markUnloaded(t.loaded.Swap(next).commands())
	return refused
}

func (t *Table) completeLocked(family Family, loaded *loadedCommands) {
	for _, cmd := range family.Commands {
		if cmd.Family == "" { // or else it is complete, and in use
			cmd.complete(family, t.idLocked(cmd.Name, loaded))
			cmd.loaded = true
		}
		cmd.unloaded.Store(false)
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
