package scripting

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
)

// A catalog is a set of libraries. Once shared it does not change: a change is
// made to a copy, which shares all that it leaves alone.
type catalog struct {
	libraries *btree.Map[string, *library]
	functions *btree.Map[string, *function] // by name in lower case
	bytes     int64                         // of source
	changed   []string                      // the libraries added or removed since it was made
}

func newCatalog() *catalog {
	return &catalog{libraries: new(btree.Map[string, *library]), functions: new(btree.Map[string, *function])}
}

func (c *catalog) clone() *catalog {
	return &catalog{libraries: c.libraries.Copy(), functions: c.functions.Copy(), bytes: c.bytes}
}

var (
	errNoLibrary  = errors.New("ERR Library not found")
	errNoFunction = errors.New("ERR Function not found")
)

// library returns nil if there is none of that name.
func (c *catalog) library(name string) *library {
	lib, _ := c.libraries.Get(name)
	return lib
}

// function takes a name in any case, and returns nil if there is no such function.
func (c *catalog) function(name string) *function {
	f, _ := c.functions.Get(strings.ToLower(name))
	return f
}

// add takes a library whose name is free.
func (c *catalog) add(lib *library) error {
	for _, f := range lib.functions {
		if c.function(f.name) != nil {
			return fmt.Errorf("ERR Function %s already exists", f.name)
		}
		c.functions.Set(strings.ToLower(f.name), f)
	}
	c.libraries.Set(lib.name, lib)
	c.bytes, c.changed = c.bytes+int64(len(lib.source)), append(c.changed, lib.name)
	return nil
}

// remove reports whether there was such a library.
func (c *catalog) remove(name string) bool {
	lib, found := c.libraries.Delete(name)
	if !found {
		return false
	}
	for _, f := range lib.functions {
		c.functions.Delete(strings.ToLower(f.name))
	}
	c.bytes, c.changed = c.bytes-int64(len(lib.source)), append(c.changed, name)
	return true
}

// replace drops all libraries, and takes those of other.
func (c *catalog) replace(other *catalog) {
	changed := slices.Concat(c.changed, c.libraries.Keys(), other.libraries.Keys())
	*c = *other.clone()
	c.changed = changed
}

func (c *catalog) sorted() []*library { return c.libraries.Values() }

// The functionStore holds the catalog, and changes it as data is changed: inside
// a transaction, with undo, and in the same commit. A library is one row, of its
// name and source. Readers take no lock, so FCALLs do not queue on the catalog.
type functionStore struct {
	// draft includes the changes of whoever holds txn.Functions, and is guarded by that.
	draft     *catalog
	committed atomic.Pointer[committedCatalog]
}

type committedCatalog struct {
	*catalog
	seq store.Seq
}

func (s *functionStore) init() {
	s.draft = newCatalog()
	s.committed.Store(&committedCatalog{catalog: s.draft})
}

// peek returns the catalog as tx sees it now, which may be otherwise at its commit.
func (s *functionStore) peek(tx *txn.Tx) *catalog {
	c := s.committed.Load()
	tx.Observe(c.seq)
	if tx.HoldsGuard(txn.Functions) {
		return s.draft
	}
	return c.catalog
}

// view returns the catalog, and has tx run again if any of it changes before the commit.
func (s *functionStore) view(tx *txn.Tx) *catalog {
	tx.Consult(txn.Functions, nil)
	return s.peek(tx)
}

// find returns a function, or nil. Changes to other libraries do not affect tx.
func (s *functionStore) find(tx *txn.Tx, name string) *function {
	f := s.peek(tx).function(name)
	if f == nil {
		return s.view(tx).function(name)
	}
	tx.Consult(txn.Functions, f.library)
	return f
}

// update has change alter a copy of the catalog, and keeps that unless it fails.
func (s *functionStore) update(tx *txn.Tx, change func(*catalog) error) error {
	tx.LockGuard(txn.Functions)
	old := s.peek(tx)
	next := old.clone()
	if err := change(next); err != nil {
		return err
	}
	s.draft = next
	rows := tx.Outside(func() { s.draft = old })
	var removed []*library
	slices.Sort(next.changed)
	for _, name := range slices.Compact(next.changed) {
		lib := next.library(name)
		if was := old.library(name); was != nil && was != lib {
			removed = append(removed, was)
		}
		if lib != nil {
			rows.Put(store.Functions, store.Row{Name: name, Value: []byte(lib.source)})
		} else {
			rows.Delete(store.Functions, name)
		}
	}
	tx.AlterAtCommit(txn.Functions, nil)
	tx.OnCommit(func(seq store.Seq) {
		s.committed.Store(&committedCatalog{s.draft, seq})
		for _, lib := range removed {
			lib.removed.Store(true)
		}
	})
	return nil
}
