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

// Stores that real servers of format 1 wrote are opened in package test.

// downgrade closes a store whose entry 1 is folded, and gives it a journal of format 1 with
// the entries 1 to 3, of three pieces each. Those that lost names are left out.
func (f *fixture) downgrade(lost func(seq, index uint32) bool) {
	f.t.Helper()
	f.close()
	db, err := openDatabase(filepath.Join(f.dir, journalDir), manifestEnd{}, &disk{dir: f.dir}, quiet, badger.OpenManaged)
	check(f.t, err)
	txn, be := db.NewTransactionAt(0, true), binary.BigEndian
	for seq := uint32(1); seq <= 3; seq++ {
		var c Changes
		c.Put(Scripts, Row{Name: fmt.Sprint(seq), Value: []byte("value")})
		for index, piece := range slices.Collect(slices.Chunk(c.data, (c.Len()+2)/3)) {
			key := be.AppendUint64(be.AppendUint32(be.AppendUint32(be.AppendUint64(nil, uint64(seq)), uint32(index)), 3), uint64(firstFreeGroup))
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

func TestUpgradeFoldsTheOldJournalAndCanBeCutShort(t *testing.T) {
	f := newFixture(t)
	f.put(Scripts, "1", "value")
	f.downgrade(func(seq, index uint32) bool { return seq == 3 && index == 2 })
	journal, old := filepath.Join(f.dir, journalDir), t.TempDir()
	check(t, os.CopyFS(old, os.DirFS(journal)))

	// A crash leaves the old journal, with either version.
	for _, version := range []int{1, 1, 2} {
		check(t, errors.Join(os.RemoveAll(journal), os.CopyFS(journal, os.DirFS(old)), f.setFormat(version)))
		f.reopen()
		f.expect(Scripts, map[string]string{"1": "value", "2": "value"})
		f.close()
		version, err := checkFormat(f.dir)
		if files, _ := os.ReadDir(journal); version != formatVersion || err != nil || len(files) > 0 {
			t.Fatalf("the version is %d (%v), and the journal has %v", version, err, files)
		}
	}
}

func TestUpgradeRefusesAJournalWithAGap(t *testing.T) {
	for want, lost := range map[string]func(seq, index uint32) bool{
		"entry 1 is missing":  func(seq, _ uint32) bool { return seq == 1 },
		"entry 2 is missing":  func(seq, index uint32) bool { return seq == 2 && index == 2 },
		"entry 3 is missing":  func(seq, index uint32) bool { return seq == 3 && index == 1 },
		"ends before entry 1": func(uint32, uint32) bool { return true },
	} {
		t.Run(want, func(t *testing.T) {
			f := newFixture(t)
			f.put(Scripts, "1", "value")
			f.downgrade(lost)
			f.expectRefusal(want, func() error { return nil })
		})
	}
}
