package store

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/dgraph-io/badger/v4"
)

// In format 1 the journal is a Badger database, with versions of its own choosing. An entry
// is a series of pieces, and counts only once its last piece is there:
//
//	key    seq:8 index:4 count:4 nextBucket:8 crc:4
//	value  up to 256 KB of changes
//
// The checksum covers the rest of the key and the value.
const pieceKeySize = 28

// foldOldJournal folds a journal of format 1, and leaves it as it is.
func (s *Store) foldOldJournal(dir string, known watermarks) error {
	// The newest folded entry is kept, as a witness that journal and rows belong together.
	folded := s.rows.current().folded
	r := pieceReader{next: max(folded, 1)}
	err := readOldDatabase(dir, known.JournalManifest, s.log, func(txn *badger.Txn) error {
		return eachItem(txn, "", binary.BigEndian.AppendUint64(nil, uint64(r.next)), func(item *badger.Item) error {
			return item.Value(func(piece []byte) error { return r.add(item.Key(), piece) })
		})
	})
	if err != nil {
		return err
	}
	if synced := max(known.Synced, folded); r.next <= synced {
		return errJournalEnds(synced)
	}
	if entries := r.entries[min(folded, 1):]; len(entries) > 0 {
		return s.withBallast(func() error { return s.fold(entries) })
	}
	return nil
}

// A pieceReader puts entries together from their pieces.
type pieceReader struct {
	entries []entry
	next    Seq    // the entry being read
	index   uint32 // the piece expected
	changes []byte
}

func (r *pieceReader) add(key, piece []byte) error {
	be := binary.BigEndian
	if len(key) != pieceKeySize || be.Uint32(key[24:]) != crc32.Update(crc32.Checksum(key[:24], castagnoli), castagnoli, piece) {
		return errEntryChecksum(r.next)
	}
	if Seq(be.Uint64(key)) != r.next || be.Uint32(key[8:]) != r.index {
		return errEntryMissing(r.next)
	}
	r.changes = append(r.changes, piece...)
	r.index++
	if r.index == be.Uint32(key[12:]) {
		r.entries = append(r.entries, entry{seq: r.next, nextBucket: Bucket(be.Uint64(key[16:])), changes: parts{r.changes}})
		r.next++
		r.index = 0
		r.changes = nil
	}
	return nil
}
