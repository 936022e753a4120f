package scripting

import (
	"fmt"
	"maps"
	"slices"

	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
)

// An RDB file carries scripts in aux fields, which Redis 7 passes over.
const (
	// auxScript holds a source, as it did up to Redis 6.
	auxScript = "lua"
	// auxEvictable holds the SHA-1 of an earlier script that is not pinned.
	auxEvictable = "lua-evictable"
	// auxPlugin holds the source of a Lua plugin.
	auxPlugin = "lua-plugin"
)

func appendScript(records []rdb.Record, sha, source string, pinned bool) []rdb.Record {
	records = append(records, rdb.Aux{Name: auxScript, Value: source})
	if pinned {
		return records
	}
	return append(records, rdb.Aux{Name: auxEvictable, Value: sha})
}

// Records returns the scripts and functions as tx sees them.
func (e *Engine) Records(tx *txn.Tx) []rdb.Record {
	records := e.scripts.records()
	for _, source := range e.plugins.sources() {
		records = append(records, rdb.Aux{Name: auxPlugin, Value: source})
	}
	for _, lib := range e.functions.view(tx).sorted() {
		records = append(records, rdb.Function{Source: lib.source})
	}
	return records
}

func (c *scriptCache) records() (records []rdb.Record) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, sha := range slices.Sorted(maps.Keys(c.bySHA)) {
		records = appendScript(records, sha, c.bySHA[sha].source, c.bySHA[sha].evictable == nil)
	}
	return records
}

// StoredRecords returns the scripts and functions in a snapshot.
func StoredRecords(snapshot *store.Snapshot) ([]rdb.Record, error) {
	var stored scriptCache
	stored.init()
	if err := snapshot.Scan(store.Scripts, stored.load); err != nil {
		return nil, fmt.Errorf("load scripts: %w", err)
	}
	records := stored.records()
	err := snapshot.Scan(store.Plugins, func(row store.Row) error {
		records = append(records, rdb.Aux{Name: auxPlugin, Value: string(row.Value)})
		return nil
	})
	if err != nil {
		return nil, err
	}
	err = snapshot.Scan(store.Functions, func(row store.Row) error {
		records = append(records, rdb.Function{Source: string(row.Value)})
		return nil
	})
	return records, err
}

// A Staging gathers scripts and functions that are to replace those of an Engine.
// It belongs to one goroutine.
type Staging struct {
	e         *Engine
	catalog   *catalog
	scripts   map[string]*script
	evictable map[string]bool
	plugins   map[string]*plugin
}

// NewStaging returns an empty Staging.
func (e *Engine) NewStaging() *Staging {
	return &Staging{e: e, catalog: newCatalog(), scripts: map[string]*script{}, evictable: map[string]bool{}, plugins: map[string]*plugin{}}
}

// AddLibrary compiles a library, and adds it.
func (s *Staging) AddLibrary(source string) error {
	lib, err := s.e.loadLibrary(functionKind, source, nil)
	if err != nil {
		return err
	}
	if s.catalog.library(lib.name) != nil {
		return fmt.Errorf("library %s comes twice", lib.name)
	}
	return s.catalog.add(lib)
}

// AddAux takes in an aux field, and reports whether it is about a script.
func (s *Staging) AddAux(aux rdb.Aux) (taken bool, err error) {
	switch aux.Name {
	case auxScript:
		sha := sha1Hex(aux.Value)
		s.scripts[sha], err = newScript(sha, aux.Value)
	case auxEvictable:
		s.evictable[aux.Value] = true
	case auxPlugin:
		var p *plugin
		if p, err = s.e.loadPlugin(aux.Value, nil); err == nil {
			s.plugins[p.name] = p
		}
	default:
		return false, nil
	}
	return true, err
}

// Install replaces the Engine's scripts and functions, in the commit of tx.
func (s *Staging) Install(tx *txn.Tx) error {
	err := s.e.functions.update(tx, func(c *catalog) error {
		c.replace(s.catalog)
		return nil
	})
	if err != nil {
		return err
	}

	s.e.installPlugins(tx, s.plugins)

	c := &s.e.scripts
	c.mu.Lock()
	defer c.mu.Unlock()
	s.putScriptRowsLocked(tx.Outside(func() {}))
	tx.AlterAtCommit(txn.Scripts, nil)
	tx.OnCommit(func(seq store.Seq) {
		c.mu.Lock()
		defer c.mu.Unlock()
		s.fillCacheLocked(seq)
	})
	return nil
}

func (s *Staging) putScriptRowsLocked(rows *store.Changes) {
	for sha := range s.e.scripts.bySHA {
		rows.Delete(store.Scripts, sha)
	}
	for sha, script := range s.scripts {
		value := append([]byte{1}, script.source...)
		if s.evictable[sha] {
			value[0] = 0
		}
		rows.Put(store.Scripts, store.Row{Name: sha, Value: value})
	}
}

func (s *Staging) fillCacheLocked(seq store.Seq) {
	c := &s.e.scripts
	for _, old := range c.bySHA {
		old.flushed.Store(true)
		c.removeLocked(old)
	}
	for sha, script := range s.scripts {
		script.stored = seq
		c.insertLocked(script, !s.evictable[sha])
	}
	c.changed = seq
}
