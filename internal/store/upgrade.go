package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
)

// In format 1 the journal is a Badger database, with versions of its own choosing. An entry
// is a run of pieces, and counts only once its last piece is there:
//
//	key    seq:8 index:4 count:4 nextGroup:8 crc:4
//	value  up to pieceSize bytes of changes
//
// The checksum covers the rest of the key and the value. The rows are as in format 2.
const pieceKeySize = 28

// foldBadgerJournal is the upgrade from format 1, but for writing the new version. Until
// then the store is still a whole one of that format.
func (s *Store) foldBadgerJournal(dir string, known marks) (err error) {
	db, err := openDatabase(dir, known.JournalManifest, s.disk, s.log, badger.OpenManaged)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.close()) }()
	txn := db.NewTransactionAt(math.MaxUint64, false)
	defer txn.Discard()

	// The newest folded entry is kept, as a witness that journal and rows belong together.
	folded := s.rows.folded
	r := pieceReader{next: max(folded, 1)}
	err = eachItem(txn, nil, binary.BigEndian.AppendUint64(nil, uint64(r.next)), func(item *badger.Item) (bool, error) {
		return true, item.Value(func(piece []byte) error { return r.add(item.Key(), piece) })
	})
	if err != nil {
		return err
	}
	if synced := max(known.Synced, folded); r.next <= synced {
		return errJournalEnds(synced)
	}
	if entries := r.entries[min(folded, 1):]; len(entries) > 0 {
		return s.disk.urgently(func() error { return s.rows.fold(entries) })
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
	if r.index++; r.index == be.Uint32(key[12:]) {
		r.entries = append(r.entries, entry{seq: r.next, nextGroup: Group(be.Uint64(key[16:])), changes: r.changes})
		r.next, r.index, r.changes = r.next+1, 0, nil
	}
	return nil
}

// removeBadgerJournal removes whatever an upgrade has left.
func removeBadgerJournal(dir string) error {
	files, err := os.ReadDir(dir)
	for _, file := range files {
		if slices.Contains([]string{logExt, tableExt, ".vlog"}, filepath.Ext(file.Name())) ||
			slices.Contains([]string{badger.ManifestFilename, badger.KeyRegistryFileName, "DISCARD", lockFile}, file.Name()) {
			err = errors.Join(err, os.Remove(filepath.Join(dir, file.Name())))
		}
	}
	if err != nil {
		return fmt.Errorf("remove the journal of format 1: %w", err)
	}
	return nil
}
