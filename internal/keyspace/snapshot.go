package keyspace

import (
	"fmt"

	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/internal/store"
)

// EachStored visits every key in a snapshot, even if it has expired. It holds
// one value in memory at a time.
func EachStored(snapshot *store.Snapshot, visit func(rdb.Key) error) error {
	return eachDatabaseRow(snapshot, func(index int, g store.Bucket) error {
		return snapshot.Scan(g, func(row store.Row) error {
			held, err := loadEntry(snapshot, row)
			if err != nil {
				return fmt.Errorf("database %d, key %.64q: %w", index, row.Name, err)
			}
			return visit(held.exportKey(index, row.Name))
		})
	})
}

// Each visits every key, even if it has expired. It locks every slot. A value is
// valid until its key changes.
func (db DB) Each(visit func(rdb.Key)) {
	db.each(func(key string, held entry) { visit(held.exportKey(db.index, key)) })
}

// EachCopy visits a copy of every key, even if it has expired. It locks every slot.
func (db DB) EachCopy(visit func(rdb.Key)) {
	db.each(func(key string, held entry) {
		if held.coll != nil && held.coll.encoding() != encodingBlob { // to export a blob is to copy it
			held.coll = held.coll.clone()
		}
		visit(held.exportKey(db.index, key))
	})
}

func (db DB) each(visit func(key string, held entry)) {
	db.e.locks.LockAll()
	d := db.forScan()
	for s, ok := d.nextOccupied(0); ok; s, ok = d.nextOccupied(int(s) + 1) {
		for held := range d.keysOf(s).keys.all {
			visit(held.key(), held.entry())
		}
	}
}

func (e *entry) exportKey(db int, key string) rdb.Key {
	return rdb.Key{DB: db, Name: key, Value: e.export(), ExpireAt: e.expireAt}
}
