package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/dgraph-io/badger/v4"
)

// Stores that real servers of earlier formats wrote are opened in package test.

// oldRows is what newOldStore folds, as the entries 1 to 3.
var oldRows = map[string]string{"in a table": "whole in pieces", "in a log": noise(3000), "in the next log": "v"}

// newOldStore returns a closed store of format 2, as a kill leaves it when a flush is due.
func newOldStore(t *testing.T) *fixture {
	t.Helper()
	f := &fixture{t: t, dir: t.TempDir()}
	t.Cleanup(f.close)
	rows, work := filepath.Join(f.dir, rowsDir), t.TempDir()
	row := func(g Bucket, name string) string { return oldRowPrefix + string(appendRowKey(nil, g, []byte(name))) }
	for i, items := range []map[string]string{
		{
			row(Scripts, "in a table"): "\x00\x01whole", oldPiecePrefix + "\x00\x00\x00\x01" + row(Scripts, "in a table"): " in pieces",
			row(Scripts, "deleted"): "\x00\x00v", row(40, "owner"): "\x29\x00", row(41, "lacks its pieces"): "\x00\x02v",
			oldDroppedPrefix + string(appendBucket(nil, 40)): "",
		},
		{row(Scripts, "in a log"): "\x00\x00" + oldRows["in a log"]},
		{row(Scripts, "in the next log"): "\x00\x00v"},
	} {
		db, err := badger.Open(badgerOptions(work, quiet))
		check(t, err)
		check(t, db.Update(func(txn *badger.Txn) error {
			err := txn.Set([]byte(oldFoldedKey), []byte{byte(i + 1), 50})
			for key, value := range items {
				err = errors.Join(err, txn.Set([]byte(key), []byte(value)))
			}
			if i == 1 {
				err = errors.Join(err, txn.Delete([]byte(row(Scripts, "deleted"))))
			}
			return err
		}))
		log, err := os.ReadFile(filepath.Join(work, "00001"+logExt))
		check(t, errors.Join(err, db.Close()))
		if i == 0 {
			check(t, os.CopyFS(rows, os.DirFS(work)))
		} else {
			check(t, os.WriteFile(oldLogPath(f, i), log, privateFile))
		}
	}
	check(t, errors.Join(os.Mkdir(filepath.Join(f.dir, journalDir), privateDir), f.setFormat(2)))
	_, end, err := readManifest(rows)
	check(t, err)
	f.editMarks(func(m *watermarks) { *m = watermarks{Synced: 3, Folded: 3, RowsManifest: end} })
	return f
}

func oldLogPath(f *fixture, number int) string {
	return filepath.Join(f.dir, rowsDir, fmt.Sprintf("%05d%s", number, logExt))
}

// addOldJournal makes that a store of format 1, with the entries 3 to 5 in its journal, of
// three pieces each. Those that lost names are left out.
func (f *fixture) addOldJournal(lost func(seq, index uint32) bool) {
	f.t.Helper()
	db, err := badger.OpenManaged(badgerOptions(filepath.Join(f.dir, journalDir), quiet))
	check(f.t, err)
	txn, be := db.NewTransactionAt(0, true), binary.BigEndian
	for seq := uint32(3); seq <= 5; seq++ {
		var c Changes
		c.Put(Functions, Row{Name: fmt.Sprint(seq), Value: []byte("value")})
		for index, piece := range slices.Collect(slices.Chunk(c.data, (c.Len()+2)/3)) {
			key := be.AppendUint64(be.AppendUint32(be.AppendUint32(be.AppendUint64(nil, uint64(seq)), uint32(index)), 3), 50)
			if !lost(seq, uint32(index)) {
				check(f.t, txn.Set(be.AppendUint32(key, crc32.Checksum(slices.Concat(key, piece), castagnoli)), piece))
			}
		}
	}
	check(f.t, errors.Join(txn.CommitAt(1, nil), db.Close(), f.setFormat(1)))
}

func (f *fixture) setFormat(version int) error {
	return os.WriteFile(filepath.Join(f.dir, formatFile), fmt.Appendf(nil, formatText, version), privateFile)
}

func TestUpgradeKeepsTheRowsAndNothingElse(t *testing.T) {
	t.Parallel()
	f := newOldStore(t)
	for _, name := range []string{"00099" + logExt, "000099" + valueLogExt} {
		check(t, os.WriteFile(filepath.Join(f.dir, rowsDir, name), nil, privateFile))
	}
	f.reopen()
	f.expect(Scripts, oldRows)
	if items, next := f.compact(), f.NewBucket(); items != int64(len(oldRows)) || next != 50 {
		t.Errorf("%d items are left, and the next group is %d", items, next)
	}
	if files, err := os.ReadDir(f.rows.dir); err != nil || len(files) != 2 {
		t.Errorf("the rows are now %v (%v)", files, err)
	}
}

func TestUpgradeFoldsTheOldJournalAndCanBeCutShort(t *testing.T) {
	t.Parallel()
	f := newOldStore(t)
	f.addOldJournal(func(seq, index uint32) bool { return seq == 5 && index == 2 })
	old := t.TempDir()
	check(t, errors.Join(os.CopyFS(old, os.DirFS(f.dir)), os.Remove(filepath.Join(old, formatFile)), os.Remove(filepath.Join(old, progressFile))))
	for _, version := range []int{1, 1, formatVersion} {
		check(t, f.setFormat(version))
		f.reopen()
		f.expect(Scripts, oldRows)
		f.expect(Functions, map[string]string{"4": "value"})
		f.expectOnlyListedRuns()
		f.close()
		version, err := checkFormat(f.dir)
		if files, _ := os.ReadDir(filepath.Join(f.dir, journalDir)); version != formatVersion || err != nil || len(files) > 0 {
			t.Fatalf("the version is %d (%v), and the journal has %v", version, err, files)
		}
		// A crash leaves the old files, with either version.
		check(t, os.CopyFS(f.dir, os.DirFS(old)))
	}
}

func TestUpgradeRefusesAJournalWithAGap(t *testing.T) {
	t.Parallel()
	for want, lost := range map[string]func(seq, index uint32) bool{
		"entry 3 is missing":  func(seq, _ uint32) bool { return seq == 3 },
		"entry 4 is missing":  func(seq, index uint32) bool { return seq == 4 && index == 2 },
		"entry 5 is missing":  func(seq, index uint32) bool { return seq == 5 && index == 1 },
		"ends before entry 3": func(uint32, uint32) bool { return true },
	} {
		t.Run(want, func(t *testing.T) {
			f := newOldStore(t)
			f.addOldJournal(lost)
			f.expectRefusal(want, func() error { return nil })
		})
	}
}

func TestUpgradeRefusesDamagedRows(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ file, damage, want string }{
		{"rows/00001.mem", "early flipped", "00001.mem is damaged"},
		{"rows/00002.mem", "early flipped", "which was once folded"},
		{"rows/000001.sst", "flipped", "000001.sst is damaged"},
		{"rows/000001.sst", "missing", "there is no file"},
		{"rows/MANIFEST", "a byte short", "but once had"},
		{"rows/MANIFEST", "missing", "there is no file"},
		{"FORMAT", "missing", "there is data, but no file FORMAT"},
	} {
		t.Run(c.file+" "+c.damage, func(t *testing.T) {
			f := newOldStore(t)
			path := filepath.Join(f.dir, c.file)
			data, err := os.ReadFile(path)
			check(t, err)
			f.expectRefusal(c.want, func() error {
				if damage, ok := damages[c.damage]; ok {
					return damage(path, data)
				}
				return flip(path, data, 30)
			})
		})
	}
}
