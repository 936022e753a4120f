package scripting

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
)

// A catalog is a set of libraries. Once shared it does not change: a change is
// made to a copy.
type catalog struct {
	libraries map[string]*library
	functions map[string]*function // by name in lower case
}

func newCatalog() *catalog {
	return &catalog{libraries: map[string]*library{}, functions: map[string]*function{}}
}

var (
	errNoLibrary  = errors.New("ERR Library not found")
	errNoFunction = errors.New("ERR Function not found")
)

func (c *catalog) add(lib *library) error {
	for _, f := range lib.functions {
		name := strings.ToLower(f.name)
		if c.functions[name] != nil {
			return fmt.Errorf("ERR Function %s already exists", f.name)
		}
		c.functions[name] = f
	}
	c.libraries[lib.name] = lib
	return nil
}

// remove reports whether there was such a library.
func (c *catalog) remove(name string) bool {
	lib := c.libraries[name]
	if lib == nil {
		return false
	}
	for _, f := range lib.functions {
		delete(c.functions, strings.ToLower(f.name))
	}
	delete(c.libraries, name)
	return true
}

func (c *catalog) sorted() []*library {
	return slices.SortedFunc(maps.Values(c.libraries), func(a, b *library) int { return strings.Compare(a.name, b.name) })
}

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

// view is peek for a transaction that relies on all of the catalog.
func (s *functionStore) view(tx *txn.Tx) *catalog {
	tx.Consult(txn.Functions, nil)
	return s.peek(tx)
}

// find returns a function, or nil. Changes to other libraries do not affect tx.
func (s *functionStore) find(tx *txn.Tx, name string) *function {
	name = strings.ToLower(name)
	f := s.peek(tx).functions[name]
	if f == nil {
		return s.view(tx).functions[name]
	}
	tx.Consult(txn.Functions, f.library)
	return f
}

// update has change alter a copy of the catalog, and keeps that unless it fails.
func (s *functionStore) update(tx *txn.Tx, change func(*catalog) error) error {
	tx.LockGuard(txn.Functions)
	old := s.peek(tx)
	next := &catalog{libraries: maps.Clone(old.libraries), functions: maps.Clone(old.functions)}
	if err := change(next); err != nil {
		return err
	}
	s.draft = next
	rows := tx.Outside(func() { s.draft = old })
	var removed []*library
	for name, lib := range old.libraries {
		if next.libraries[name] == nil {
			rows.Delete(store.Functions, name)
		}
		if next.libraries[name] != lib {
			removed = append(removed, lib)
		}
	}
	for name, lib := range next.libraries {
		if old.libraries[name] != lib {
			rows.Put(store.Functions, store.Row{Name: name, Value: []byte(lib.source)})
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
