package keyspace

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"

	"github.com/moonsett/moonsett/internal/store"
)

// The keyspace is stored as four kinds of row.
//
//	bucket               name            value
//	store.Databases     index, decimal  nothing; the row owns the database's bucket
//	store.Staged        bucket, decimal  the same, for a database of a Staging
//	a database's        the key         kind, expiry time as a uvarint, contents
//	a collection's own  as it chooses   as it chooses
//
// The contents are a short string's bytes, or a packed collection's element names and
// values, each after its length as a uvarint. A spread collection or long string has no
// contents, and its key's row owns its bucket. The bucket is not named after the
// key, so RENAME, MOVE and DEL write one row whatever the size.

func putDatabaseRow(rows *store.Changes, index int, d *database) {
	rows.Put(store.Databases, store.Row{Name: strconv.Itoa(index), Owns: d.bucket})
}

// putKeyRows writes the row of each edited key, once.
func (e *Editor) putKeyRows() {
	// Most transactions have too few edits to be worth a map.
	var few [8]*Edit
	done, many := few[:0], map[location]bool(nil)
	for i := range e.edits {
		edit := &e.edits[i]
		same := func(other *Edit) bool { return other.db == edit.db && other.Key == edit.Key }
		if edit.OfDatabase() || slices.ContainsFunc(done, same) || many != nil && many[edit.location()] {
			continue
		}
		p := edit.location()
		held := p.held()
		switch {
		case held == nil:
			e.rows.Delete(p.db.bucket, p.key)
		case edit.Kind == Changed && held.bucket() != 0:
			continue // the elements' own rows say it all
		default:
			e.putKeyRow(p, held)
		}
		switch {
		case len(done) < len(few):
			done = append(done, edit)
		case many == nil:
			many = map[location]bool{p: true}
		default:
			many[p] = true
		}
	}
}

func (e *Editor) putKeyRow(p location, held *record) {
	c := held.coll()
	if c != nil && c.head().bucket == 0 && !c.packable() {
		c.head().bucket = e.ks.newBucket()
		for name, value := range c.rows() {
			e.rows.PutString(c.head().bucket, name, value)
		}
	}
	e.scratch = binary.AppendUvarint(append(e.scratch[:0], byte(held.encoding())), uint64(held.expiry()))
	e.scratch = append(e.scratch, held.text()...)
	if c != nil && c.head().bucket == 0 {
		e.pack(c)
	}
	e.rows.Put(p.db.bucket, store.Row{Name: p.key, Value: e.scratch, Owns: held.bucket()})
}

func (e *Editor) pack(c collection) {
	if hash, ok := c.(*hashData); ok && hash.table == nil {
		e.scratch = append(e.scratch, hash.compact...) // which is laid out alike
		return
	}
	for name, value := range c.rows() {
		e.scratch = append(binary.AppendUvarint(e.scratch, uint64(len(name))), name...)
		e.scratch = append(binary.AppendUvarint(e.scratch, uint64(len(value))), value...)
	}
}

func eachDatabaseRow(snapshot *store.Snapshot, visit func(index int, g store.Bucket) error) error {
	return snapshot.Scan(store.Databases, func(row store.Row) error {
		index, err := strconv.Atoi(row.Name)
		if err != nil || index < 0 {
			return fmt.Errorf("database %q: %w", row.Name, errBadRow)
		}
		return visit(index, row.Owns)
	})
}

// splitKeyRow returns the parts of a key's row.
func splitKeyRow(row store.Row) (k encoding, expireAt int64, contents []byte, err error) {
	if len(row.Value) == 0 {
		return 0, 0, nil, errBadRow
	}
	at, width := binary.Uvarint(row.Value[1:])
	if width <= 0 {
		return 0, 0, nil, errBadRow
	}
	return encoding(row.Value[0]), int64(at), row.Value[1+width:], nil
}

func loadRecord(snapshot *store.Snapshot, row store.Row) (*record, error) {
	// The usual row is copied only once.
	if k, expireAt, text, _ := splitKeyRow(row); k == encodingText && fitsInline(len(row.Name), len(text)) {
		return newInlineRecord(row.Name, text, expireAt), nil
	}
	value, err := loadEntry(snapshot, row)
	return newRecord(row.Name, &value), err
}

func loadEntry(snapshot *store.Snapshot, row store.Row) (entry, error) {
	k, expireAt, contents, err := splitKeyRow(row)
	if err != nil {
		return entry{}, err
	}
	if k == encodingText {
		return textEntry(string(contents), expireAt), nil
	}
	known, ok := encodings[k]
	if !ok {
		return entry{}, fmt.Errorf("unknown kind of value %d", k)
	}
	c := known.empty()
	value := entry{coll: c, expireAt: expireAt}
	c.head().bucket = row.Owns
	if row.Owns == 0 {
		return value, unpack(c, contents)
	}
	return value, snapshot.Scan(row.Owns, func(element store.Row) error {
		return c.load(element.Name, string(element.Value))
	})
}

func unpack(c collection, contents []byte) error {
	for len(contents) > 0 {
		var pair [2]string
		for i := range pair {
			size, width := binary.Uvarint(contents)
			if width <= 0 || size > uint64(len(contents)-width) {
				return errBadRow
			}
			pair[i], contents = string(contents[width:][:size]), contents[width:][size:]
		}
		if err := c.load(pair[0], pair[1]); err != nil {
			return err
		}
	}
	return nil
}
