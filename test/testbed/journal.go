package testbed

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// CutJournal takes the later half of the entries off the end of a stopped server's journal, and
// removes PROGRESS, so that it starts without them. It returns how many are lost: at least the
// last, unless all have been folded into the rows.
func CutJournal(t testing.TB, storeDir string) (lost int) {
	t.Helper()
	segments, err := filepath.Glob(filepath.Join(storeDir, "journal", "*.log"))
	if err != nil {
		t.Fatal(err)
	}
	for _, path := range slices.Backward(segments) {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		starts := entryStarts(data)
		if len(starts) == 0 {
			continue
		}
		kept := len(starts) / 2
		if err := errors.Join(os.Truncate(path, starts[kept]), os.RemoveAll(filepath.Join(storeDir, "PROGRESS"))); err != nil {
			t.Fatal(err)
		}
		return len(starts) - kept
	}
	return 0
}

// entryStarts returns the offsets of the entries in a file of the journal, whose format is in
// internal/store/segment.go.
func entryStarts(data []byte) (starts []int64) {
	const seqAt, lengthAt, headerSize = 4, 20, 28
	for at := int64(0); at+headerSize <= int64(len(data)) && binary.BigEndian.Uint64(data[at+seqAt:]) != 0; {
		starts = append(starts, at)
		at += headerSize + int64(binary.BigEndian.Uint64(data[at+lengthAt:]))
	}
	return starts
}
