// Package dataset moves the whole of a server's data to and from an RDB stream:
// its keys, functions and scripts. The server goes on serving meanwhile.
package dataset

import (
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/scripting"
	"github.com/moonsett/moonsett/txn"
)

// Data is the parts of a server that hold its data.
type Data struct {
	Keyspace *keyspace.Keyspace
	Txns     *txn.Manager
	Store    *store.Store // nil without a disk
	Scripts  *scripting.Engine
	// KeepExpired makes Stage keep the keys that have expired, as a replica must.
	KeepExpired bool
}

// usedRow, in store.History, tells a store that has been emptied from a new one.
const usedRow = "used"

func markUsed(rows *store.Changes) { rows.Put(store.History, store.Row{Name: usedRow}) }

// MarkUsed makes Used true for good, if there is a disk. Install does so too.
func (d Data) MarkUsed() error {
	if d.Store == nil {
		return nil
	}
	var rows store.Changes
	markUsed(&rows)
	seq, _ := d.Store.Append(&rows)
	return d.Store.WaitSynced(seq)
}

// Used reports whether the store has been marked as used.
func (d Data) Used() (used bool, err error) {
	if d.Store == nil {
		return false, nil
	}
	snapshot, err := d.Store.Snapshot()
	if err != nil {
		return false, err
	}
	defer snapshot.Close()
	err = snapshot.Scan(store.History, func(row store.Row) error {
		used = used || row.Name == usedRow
		return nil
	})
	return used, err
}
