package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
)

// In formats 1 and 2 the rows are one Badger database. It holds, by the first byte of the key:
//
//	'd' bucket:8     nothing: the bucket is dropped
//	'f'             folded nextBucket
//	'p' index:4 r…  piece number index of that row's value
//	'r' key         owns more value; the key is as in a run, and more counts the further pieces
const (
	oldDroppedPrefix = "d"
	oldFoldedKey     = "f"
	oldPiecePrefix   = "p"
	oldRowPrefix     = "r"
)

// upgradeRows copies the rows of an earlier format into a run. It only reads the old files, so
// until the new version is written, the store is still a whole one of the old.
func (s *Store) upgradeRows(known watermarks) error {
	return readOldDatabase(s.rows.dir, known.RowsManifest, s.log, func(txn *badger.Txn) error {
		x := index{nextBucket: firstFreeBucket}
		err := eachItem(txn, oldFoldedKey, nil, func(item *badger.Item) error {
			return item.Value(func(value []byte) error {
				d := decoder{data: value}
				x.folded, x.nextBucket = Seq(d.uvarint()), Bucket(d.uvarint())
				return d.err
			})
		})
		if err != nil {
			return fmt.Errorf("the rows are damaged: %w", err)
		}
		plan, err := planRun(func(w *runWriter) error { return copyOldRows(txn, w) })
		if err != nil {
			return err
		}
		return s.withBallast(func() error { return s.rows.add(plan, x.folded, x.nextBucket) })
	})
}

func copyOldRows(txn *badger.Txn, w *runWriter) error {
	err := eachItem(txn, oldDroppedPrefix, nil, func(item *badger.Item) error {
		return w.putRow(appendRowKey(nil, droppedBuckets, item.Key()[len(oldDroppedPrefix):]), 0, nil, nil)
	})
	if err != nil {
		return err
	}
	var value []byte
	return eachItem(txn, oldRowPrefix, nil, func(item *badger.Item) (err error) {
		if value, err = item.ValueCopy(value); err != nil {
			return err
		}
		d := decoder{data: value}
		owns, more := d.uvarint(), d.uvarint()
		if d.err != nil || len(item.Key()) <= len(oldRowPrefix)+bucketSize {
			return fmt.Errorf("row %q is damaged: %w", item.Key(), errMalformed)
		}
		body, err := appendOldPieces(d.data, txn, item.Key(), more)
		if err != nil {
			return err
		}
		return w.put(item.Key()[len(oldRowPrefix):], binary.AppendUvarint(nil, owns), body)
	})
}

func appendOldPieces(body []byte, txn *badger.Txn, key []byte, count uint64) ([]byte, error) {
	for i := range count {
		item, err := txn.Get(append(binary.BigEndian.AppendUint32([]byte(oldPiecePrefix), uint32(i+1)), key...))
		if errors.Is(err, badger.ErrKeyNotFound) {
			// A crash came as the row was changed. The journal has that change, or its bucket is dropped.
			break
		} else if err != nil {
			return nil, err
		}
		err = item.Value(func(piece []byte) error {
			body = append(body, piece...)
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return body, nil
}

// readOldDatabase opens a database read-only, so that Badger neither flushes nor compacts it.
// known is how far its manifest once went.
func readOldDatabase(dir string, known manifestEnd, log *slog.Logger, read func(*badger.Txn) error) error {
	const oldMemTableSize = 16 << 20
	if err := prepareOldDatabase(dir, known); err != nil {
		return err
	}
	db, err := openReadOnly(badgerOptions(dir, log).WithMemTableSize(oldMemTableSize))
	if err != nil {
		return fmt.Errorf("open %s: %w", dir, err)
	}
	txn := db.NewTransactionAt(math.MaxUint64, false)
	err = read(txn)
	txn.Discard()
	return errors.Join(err, db.Close())
}

// eachItem calls visit for the items with a prefix, in order, starting at from.
func eachItem(txn *badger.Txn, prefix string, from []byte, visit func(*badger.Item) error) error {
	it := txn.NewIterator(badger.IteratorOptions{Prefix: []byte(prefix)})
	defer it.Close()
	for it.Seek(from); it.Valid(); it.Next() {
		if err := visit(it.Item()); err != nil {
			return err
		}
	}
	return nil
}

// removeOldDatabase removes whatever an upgrade has left in dir.
func removeOldDatabase(dir string) error {
	files, err := os.ReadDir(dir)
	for _, file := range files {
		if slices.Contains([]string{logExt, tableExt, valueLogExt}, filepath.Ext(file.Name())) ||
			slices.Contains([]string{badger.ManifestFilename, badger.KeyRegistryFileName, discardFile, lockFile}, file.Name()) {
			err = errors.Join(err, os.Remove(filepath.Join(dir, file.Name())))
		}
	}
	if err != nil {
		return fmt.Errorf("remove the files of an earlier format: %w", err)
	}
	return nil
}
