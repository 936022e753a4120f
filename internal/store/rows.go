package store

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"

	"github.com/dgraph-io/badger/v4"

	"github.com/moonsett/moonsett/internal/safefile"
)

// The rows database holds, by the first byte of the key:
//
//	'r' group:8 0 name          owns more value
//	'r' group:8 1 sha256(name)  owns more name value    (a long name)
//	'p' index:4 rowKey          piece number index of a long value
//	'd' group:8                 nothing: the group is dropped, but not yet swept
//	'f'                         seq nextGroup: how far the journal is folded
//	'z'                         nothing: it is there only during a merge
//
// Numbers in values are uvarints, and more counts the value's further pieces.
const (
	rowPrefix     = 'r'
	piecePrefix   = 'p'
	droppedPrefix = 'd'
	foldedKey     = "f"
	scrapKey      = "z"

	groupKeySize = 9
	plainName    = 0
	hashedName   = 1
	maxPlainName = 512 // Badger takes no key above 65,000 bytes, and is slow with long ones
	rowsPerSweep = 8192
)

// rows is the folded state. Only the folder uses it.
type rows struct {
	db *database

	folded    Seq
	nextGroup Group
	// pieces says how many further pieces each long row has, so that replacing
	// a row takes no read.
	pieces map[string]int
	// dropped lists the groups to sweep, and swept the key reached in the first.
	dropped []Group
	swept   []byte
}

func openRows(dir string, known manifestEnd, disk *disk, log *slog.Logger) (*rows, error) {
	db, err := openDatabase(dir, known, disk, log, badger.Open)
	if err != nil {
		return nil, err
	}
	r := &rows{db: db, nextGroup: firstFreeGroup, pieces: map[string]int{}}
	if err := db.View(r.readState); err != nil {
		return nil, errors.Join(fmt.Errorf("the rows are damaged: %w", err), db.close())
	}
	return r, nil
}

func (r *rows) readState(txn *badger.Txn) error {
	// The rows sort after all of this.
	return eachItem(txn, nil, nil, func(item *badger.Item) (more bool, err error) {
		switch key := item.Key(); {
		case key[0] >= rowPrefix:
			return false, nil
		case key[0] == droppedPrefix && len(key) == groupKeySize:
			r.dropped = append(r.dropped, Group(binary.BigEndian.Uint64(key[1:])))
		case key[0] == piecePrefix && len(key) > 5:
			r.pieces[string(key[5:])] = int(binary.BigEndian.Uint32(key[1:]))
		case string(key) == foldedKey:
			err = item.Value(func(value []byte) error {
				d := decoder{data: value}
				r.folded, r.nextGroup = Seq(d.uvarint()), Group(d.uvarint())
				return d.err
			})
		default:
			err = errMalformed
		}
		return true, err
	})
}

// fold applies entries, which follow r.folded without a gap. It is not atomic.
// But every change is a plain put or delete, and the mark moves last, so after
// a crash the same entries are folded again to the same result.
func (r *rows) fold(entries []entry) error {
	latest, dropped, err := coalesce(entries)
	if err != nil {
		return err
	}
	size := int64(len(dropped)) * (groupKeySize + itemOverhead)
	for key, c := range latest {
		size += int64(len(key)+len(c.value)) + itemOverhead
		if len(c.name) > maxPlainName {
			size += int64(len(c.name))
		}
	}
	last := entries[len(entries)-1]
	return r.db.write(size, func() error { return r.apply(latest, dropped, last) })
}

func (r *rows) apply(latest map[string]*change, dropped []Group, last entry) error {
	err := r.write(func(w *rowWriter) {
		for _, key := range slices.Sorted(maps.Keys(latest)) {
			if c := latest[key]; c.op == opPut {
				w.putRow([]byte(key), c)
			} else {
				w.deleteRow([]byte(key))
			}
		}
		for _, g := range dropped {
			w.set(groupKey(droppedPrefix, g), nil)
		}
	})
	if err != nil {
		return err
	}
	mark := binary.AppendUvarint(binary.AppendUvarint(nil, uint64(last.seq)), uint64(last.nextGroup))
	if err := r.write(func(w *rowWriter) { w.set([]byte(foldedKey), mark) }); err != nil {
		return err
	}
	r.folded, r.nextGroup = last.seq, last.nextGroup
	r.dropped = append(r.dropped, dropped...)
	return nil
}

// coalesce returns the last change to each row, by key, and the dropped groups.
func coalesce(entries []entry) (latest map[string]*change, dropped []Group, err error) {
	latest = map[string]*change{}
	var key []byte
	for _, e := range entries {
		for data := e.changes; len(data) > 0; {
			var c change
			if c, data, err = nextChange(data); err == nil && c.op == opDrop && c.group.fixed() {
				err = errMalformed
			}
			if err != nil {
				return nil, nil, fmt.Errorf("the journal is damaged: entry %d: %w", e.seq, err)
			}
			if c.op == opDrop {
				dropped = append(dropped, c.group)
				continue
			}
			key = appendRowKey(key[:0], c.group, c.name)
			if known := latest[string(key)]; known != nil {
				*known = c
			} else {
				latest[string(key)] = new(c)
			}
		}
	}
	return latest, dropped, nil
}

// sweep removes some rows of the first dropped group, and the group itself
// when none is left.
func (r *rows) sweep() error {
	var keys [][]byte
	var owned []Group
	var size int64
	err := r.db.View(func(txn *badger.Txn) error {
		return eachItem(txn, groupKey(rowPrefix, r.dropped[0]), r.swept, func(item *badger.Item) (bool, error) {
			keys = append(keys, item.KeyCopy(nil))
			size += int64(len(item.Key())) + itemOverhead
			return len(keys) < rowsPerSweep, item.Value(func(value []byte) error {
				d := decoder{data: value}
				if g := Group(d.uvarint()); g != 0 {
					owned = append(owned, g)
				}
				return d.err
			})
		})
	})
	if err != nil {
		return err
	}
	size += int64(len(owned)+1) * (groupKeySize + itemOverhead)
	return r.db.write(size, func() error { return r.remove(keys, owned) })
}

// remove takes one step of a sweep. The rows of keys own the groups in owned.
func (r *rows) remove(keys [][]byte, owned []Group) error {
	group := r.dropped[0]
	r.dropped = append(r.dropped, owned...)
	finished := len(keys) < rowsPerSweep
	if finished {
		r.dropped, r.swept = r.dropped[1:], nil
	} else {
		r.swept = keys[len(keys)-1]
	}
	return r.write(func(w *rowWriter) {
		// A crash keeps a prefix of these writes, so nothing is removed before
		// what it leads to has been noted or removed.
		for _, g := range owned {
			w.set(groupKey(droppedPrefix, g), nil)
		}
		for _, key := range keys {
			w.deleteRow(key)
		}
		if finished {
			w.delete(groupKey(droppedPrefix, group))
		}
	})
}

// write returns once all that fill wrote is synced.
func (r *rows) write(fill func(*rowWriter)) error {
	r.db.writing.Lock()
	defer r.db.writing.Unlock()
	w := rowWriter{batch: r.db.NewWriteBatch(), pieces: r.pieces}
	defer w.batch.Cancel()
	if fill(&w); w.err != nil {
		return w.err
	}
	if err := w.batch.Flush(); err != nil {
		return err
	}
	// Badger does not sync the names of new logs and tables.
	return safefile.Sync(r.db.dir)
}

// A rowWriter fills a write batch, and remembers its first error.
type rowWriter struct {
	batch  *badger.WriteBatch
	pieces map[string]int
	err    error
}

func (w *rowWriter) putRow(key []byte, c *change) {
	body := c.value
	if key[groupKeySize] == hashedName {
		body = append(appendSized(nil, c.name), c.value...)
	}
	more := max(len(body)-1, 0) / pieceSize
	w.deletePieces(key, more)
	if more > 0 {
		w.pieces[string(key)] = more
		for i := 1; i <= more; i++ {
			w.set(rowPieceKey(key, i), body[i*pieceSize:min((i+1)*pieceSize, len(body))])
		}
		body = body[:pieceSize]
	}
	value := make([]byte, 0, len(body)+binary.MaxVarintLen64)
	value = binary.AppendUvarint(value, uint64(c.owns))
	value = binary.AppendUvarint(value, uint64(more))
	w.set(key, append(value, body...))
}

func (w *rowWriter) deleteRow(key []byte) {
	w.deletePieces(key, 0)
	w.delete(key)
}

// deletePieces removes a row's further pieces, but for the first keep.
func (w *rowWriter) deletePieces(key []byte, keep int) {
	for i := w.pieces[string(key)]; i > keep; i-- {
		w.delete(rowPieceKey(key, i))
	}
	delete(w.pieces, string(key))
}

func (w *rowWriter) set(key, value []byte) {
	if w.err == nil {
		w.err = w.batch.Set(key, value)
	}
}

func (w *rowWriter) delete(key []byte) {
	if w.err == nil {
		w.err = w.batch.Delete(key)
	}
}

func groupKey(prefix byte, g Group) []byte {
	return binary.BigEndian.AppendUint64([]byte{prefix}, uint64(g))
}

func appendRowKey(key []byte, g Group, name []byte) []byte {
	key = binary.BigEndian.AppendUint64(append(key, rowPrefix), uint64(g))
	if len(name) > maxPlainName {
		sum := sha256.Sum256(name)
		return append(append(key, hashedName), sum[:]...)
	}
	return append(append(key, plainName), name...)
}

func rowPieceKey(rowKey []byte, index int) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{piecePrefix}, uint32(index)), rowKey...)
}
