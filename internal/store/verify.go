package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/table"
)

const tableExt = ".sst"

// verifyTables checks a database's tables before Badger opens them, which would panic on some
// damage and pass over other. It returns the newest version in them.
func verifyTables(dir string, manifest badger.Manifest) (newest uint64, err error) {
	for id := range manifest.Tables {
		path := table.NewFilename(id, dir)
		err := mapFile(path, func(data []byte) error {
			version, err := checkTable(data)
			newest = max(newest, version)
			return err
		})
		if err != nil {
			return 0, damaged(path, err)
		}
	}
	return newest, nil
}

// damaged says why a file cannot be used. A failed call is no sign of damage.
func damaged(path string, why error) error {
	if errors.Is(why, fs.ErrNotExist) {
		return fmt.Errorf("part of the store is missing: there is no file %s", path)
	}
	if _, ok := errors.AsType[*fs.PathError](why); ok {
		return why
	}
	return fmt.Errorf("the file %s is damaged: %w", path, why)
}

// A manifestEnd says how far a manifest goes. Badger adds records to one, and now
// and then replaces it by a short one, which has another first record.
type manifestEnd struct {
	Head uint64 // the length and checksum of the first record
	Size uint64
}

func readManifest(dir string) (m badger.Manifest, end manifestEnd, err error) {
	f, err := os.Open(filepath.Join(dir, badger.ManifestFilename))
	if err != nil {
		return m, end, err
	}
	defer func() { _ = f.Close() }() // it was only read
	// A manifest has its first record before it has its name.
	const magicSize = 8
	var start [magicSize + 8]byte
	if _, err := f.ReadAt(start[:], 0); err != nil {
		return m, end, err
	}
	m, size, err := badger.ReplayManifestFile(f, 0, badger.Options{})
	if err != nil { // as in openReadOnly
		if _, err = f.Seek(0, io.SeekStart); err == nil {
			m, size, err = badger.ReplayManifestFile(f, 0, badger.Options{})
		}
	}
	if err == nil && size == magicSize {
		err = errors.New("it lists nothing")
	}
	return m, manifestEnd{binary.BigEndian.Uint64(start[magicSize:]), uint64(size)}, err
}

var errChecksum = errors.New("it fails a checksum, or has been cut short")

// checkTable returns the newest version in a table, which is laid out as:
//
//	table  block... index len(index):4 checksum
//	block  items checksum
//
// Badger trusts the lengths in it before it looks at the checksums.
func checkTable(data []byte) (version uint64, err error) {
	rest, sum := cutTail(data)
	blocks, encoded := cutTail(rest)
	if len(encoded) == 0 || !sumsTo(encoded, sum) {
		return 0, errChecksum
	}
	index := fb.GetRootAsTableIndex(encoded, 0)
	var at fb.BlockOffset
	for i := range index.OffsetsLength() {
		index.Offsets(&at, i)
		if int(at.Len()) > len(blocks) || !sumsTo(cutTail(blocks[:at.Len()])) {
			return 0, errChecksum
		}
		blocks = blocks[at.Len():]
	}
	if len(blocks) > 0 {
		return 0, errChecksum
	}
	return index.MaxVersion(), nil
}

// cutTail splits off a tail that is followed by its length. It returns nothing if
// that cannot be right.
func cutTail(data []byte) (rest, tail []byte) {
	end := len(data) - 4
	if end < 0 || int64(binary.BigEndian.Uint32(data[end:])) > int64(end) {
		return nil, nil
	}
	start := end - int(binary.BigEndian.Uint32(data[end:]))
	return data[:start], data[start:end]
}

// sumsTo checks a checksum, which is a protocol buffer with the CRC as field 2.
func sumsTo(data, sum []byte) bool {
	var want []byte
	if crc := crc32.Checksum(data, castagnoli); crc != 0 {
		want = binary.AppendUvarint([]byte{2 << 3}, uint64(crc))
	}
	return len(data) > 0 && bytes.Equal(sum, want)
}
