package scripting

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// These tell replicas of plugins: one with a source, the other with a name.
const (
	loadedPluginMark   = "moonsett:plugin-loaded"
	unloadedPluginMark = "moonsett:plugin-unloaded"
)

// The pluginSet holds the Lua plugins, and keeps them in the store: one row each, of
// name and source. As with the script cache, no undo reaches it.
type pluginSet struct {
	mu     sync.Mutex
	table  *command.Table // nil until the server has one
	byName map[string]*plugin
	// refused says why each plugin that the table lacks was left out.
	refused map[string]error
	// fromFiles are those of plugin-load, which outlast a full sync.
	fromFiles []*plugin
	// changed is the commit of the last load, which must be safe before a command answers.
	changed atomic.Uint64
	// beingShared is the plugin that is being shared, so that SetPlugin need not load it again.
	beingShared atomic.Pointer[plugin]
}

// UseTable puts the commands of Lua plugins into table, from now on.
func (e *Engine) UseTable(table *command.Table) {
	e.plugins.mu.Lock()
	defer e.plugins.mu.Unlock()
	e.plugins.table = table
	e.publishPluginsLocked()
}

// LuaPlugins returns the commands of each Lua plugin, in the order of their names.
func (e *Engine) LuaPlugins() (families []command.Family) {
	e.plugins.mu.Lock()
	defer e.plugins.mu.Unlock()
	for _, p := range e.plugins.sortedLocked() {
		families = append(families, p.family())
	}
	return families
}

func (s *pluginSet) functions() (all []*function) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.byName {
		all = append(all, p.functions...)
	}
	return all
}

func (s *pluginSet) sources() (all []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.sortedLocked() {
		all = append(all, p.source)
	}
	return all
}

func (s *pluginSet) sortedLocked() []*plugin {
	return slices.SortedFunc(maps.Values(s.byName), func(a, b *plugin) int { return strings.Compare(a.name, b.name) })
}

// publishPluginsLocked puts the commands of all plugins into the table. It leaves out a plugin
// whose names are taken. A stored one's may be, by a later release or another build, and that must
// not keep the data from opening.
func (e *Engine) publishPluginsLocked() {
	s := &e.plugins
	var families []command.Family
	for _, p := range s.sortedLocked() {
		families = append(families, p.family())
	}
	known := s.refused
	s.refused = s.table.SetLoaded(families...)
	for name, err := range s.refused {
		if known[name] == nil {
			e.log.Warn("a Lua plugin is kept, but has no effect", "plugin", name, "reason", err)
		}
	}
}

// publishPluginLocked updates the table after a change to one plugin. That may make room for
// another that was left out.
func (e *Engine) publishPluginLocked(name string) {
	s := &e.plugins
	switch p := s.byName[name]; {
	case len(s.refused) > 0:
		e.publishPluginsLocked()
	case p == nil:
		s.table.Unload(name)
	case s.table.Load(p.family()) != nil:
		e.publishPluginsLocked()
	}
}

// A PluginSharer makes a change to the plugins on every node of a cluster, with SetPlugin.
type PluginSharer func(tx *txn.Tx, name, source string) error

// PluginLoad runs PLUGIN LOAD. share is nil outside a cluster.
func (e *Engine) PluginLoad(call *command.Call, share PluginSharer) error {
	args := call.Args[2:]
	replace := len(args) == 2 && command.Keyword(args[0]) == "REPLACE"
	if len(args) > 1 && !replace {
		return command.ErrSyntax
	}
	p, err := e.loadPlugin(args[len(args)-1], call)
	if err != nil {
		return err
	}
	call.Tx.LockGuard(txn.Plugins) // what is shared must not run again
	if share == nil {
		err = e.addPlugin(call.Tx, p, replace)
	} else if err = e.plugins.check(p, replace); err == nil {
		e.plugins.beingShared.Store(p)
		defer e.plugins.beingShared.Store(nil)
		err = share(call.Tx, p.name, p.source)
	}
	if err != nil {
		return err
	}
	return call.Bulk(p.name)
}

// SetPlugin makes a plugin have a source, or be unloaded if that is empty.
func (e *Engine) SetPlugin(tx *txn.Tx, cfg *config.Config, name, source string) error {
	if e.plugins.source(name) == source {
		return nil
	} else if source == "" {
		e.removePlugin(tx, name)
		return nil
	}
	if p := e.plugins.beingShared.Load(); p != nil && p.source == source {
		return e.addPlugin(tx, p, true)
	}
	p, err := e.loadPlugin(source, &command.Call{Tx: tx, Session: new(command.Session), Config: cfg})
	if err != nil {
		return err
	}
	return e.addPlugin(tx, p, true)
}

// source returns "" if there is no such plugin.
func (s *pluginSet) source(name string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.byName[name]; p != nil {
		return p.source
	}
	return ""
}

// RestorePluginFiles installs the plugins of plugin-load, in place of any versions that came from a
// primary. It is for a server that started as a replica, and is now a primary.
func (e *Engine) RestorePluginFiles(tx *txn.Tx) {
	e.plugins.mu.Lock()
	fromFiles := slices.Clone(e.plugins.fromFiles)
	e.plugins.mu.Unlock()
	for _, p := range fromFiles {
		if err := e.addPlugin(tx, p, true); err != nil {
			e.log.Warn("cannot load a plugin's file", "plugin", p.name, "reason", err)
		}
	}
}

// LoadPluginFile loads or replaces a plugin at the start, after UseTable. A replica keeps the
// version that it has, which may be its primary's.
func (e *Engine) LoadPluginFile(tx *txn.Tx, cfg *config.Config, source string) error {
	p, err := e.loadPlugin(source, &command.Call{Tx: tx, Session: new(command.Session), Config: cfg})
	if err != nil {
		return err
	}
	tx.LockGuard(txn.Plugins)
	s := &e.plugins
	s.mu.Lock()
	s.fromFiles = append(s.fromFiles, p)
	known := s.byName[p.name] != nil
	s.mu.Unlock()
	if known && e.replica.Load() {
		return nil
	}
	return e.addPlugin(tx, p, true)
}

// check returns why a plugin cannot be added, if so.
func (s *pluginSet) check(p *plugin, replace bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.checkLocked(p, replace)
}

func (s *pluginSet) checkLocked(p *plugin, replace bool) error {
	if s.byName[p.name] != nil && !replace {
		return fmt.Errorf("ERR Plugin '%s' already exists", p.name)
	}
	if err := s.table.CheckLoad(p.family()); err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	return nil
}

func (e *Engine) addPlugin(tx *txn.Tx, p *plugin, replace bool) error {
	tx.Alter(txn.Plugins)
	s := &e.plugins
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.checkLocked(p, replace); err != nil && !tx.Replaying() {
		return err
	}
	var changes store.Changes
	changes.Put(store.Plugins, store.Row{Name: p.name, Value: []byte(p.source)})
	s.changed.Store(uint64(tx.CommitAside(&changes, txn.Mark(loadedPluginMark, p.source))))
	s.byName[p.name] = p
	e.publishPluginLocked(p.name)
	return nil
}

// PluginUnload runs PLUGIN UNLOAD.
func (e *Engine) PluginUnload(call *command.Call, share PluginSharer) error {
	call.Tx.LockGuard(txn.Plugins)
	switch name := call.Args[2]; {
	case share != nil && e.plugins.source(name) != "":
		if err := share(call.Tx, name, ""); err != nil {
			return err
		}
	case !e.removePlugin(call.Tx, name):
		return errors.New("ERR No Lua plugin has that name")
	}
	return call.OK()
}

func (e *Engine) removePlugin(tx *txn.Tx, name string) bool {
	tx.Alter(txn.Plugins)
	s := &e.plugins
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byName[name] == nil {
		return false
	}
	var changes store.Changes
	changes.Delete(store.Plugins, name)
	tx.CommitAside(&changes, txn.Mark(unloadedPluginMark, name))
	delete(s.byName, name)
	s.fromFiles = slices.DeleteFunc(s.fromFiles, func(p *plugin) bool { return p.name == name })
	e.publishPluginLocked(name)
	return true
}

// followMark applies a message from the primary about the sequence or a plugin, and reports whether
// it was one.
func (e *Engine) followMark(tx *txn.Tx, mark, arg string) (known bool, err error) {
	switch mark {
	case txn.SequenceMark:
		return true, tx.RaiseSequence(arg)
	case unloadedPluginMark:
		e.removePlugin(tx, arg)
		return true, nil
	case loadedPluginMark:
		p, err := e.loadPlugin(arg, nil)
		if err != nil {
			return true, err
		}
		return true, e.addPlugin(tx, p, true)
	}
	return false, nil
}

// installPlugins replaces the plugins in the commit of tx, which holds every slot.
func (e *Engine) installPlugins(tx *txn.Tx, staged map[string]*plugin) {
	s := &e.plugins
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.fromFiles {
		if staged[p.name] == nil {
			staged[p.name] = p
		}
	}
	tx.AlterAtCommit(txn.Plugins, nil)
	rows := tx.Outside(func() {})
	for name := range s.byName {
		rows.Delete(store.Plugins, name)
	}
	for name, p := range staged {
		rows.Put(store.Plugins, store.Row{Name: name, Value: []byte(p.source)})
	}
	tx.OnCommit(func(store.Seq) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.byName = staged
		e.publishPluginsLocked()
	})
}
