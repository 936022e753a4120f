package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/table"
)

// verify checks a database's files before Badger opens them. Badger would panic on
// some damage, and "mend" other damage by removing files. compacts reports whether
// it may start a compaction as it opens.
func verify(dir string, known manifestEnd) (compacts bool, err error) {
	manifest, end, err := readManifest(dir)
	if errors.Is(err, fs.ErrNotExist) && known.Size == 0 {
		return false, nil
	} else if err == nil && end.Head == known.Head && end.Size < known.Size {
		err = fmt.Errorf("it can be read up to byte %d, but once had %d", end.Size, known.Size)
	}
	if err != nil {
		return false, damaged(filepath.Join(dir, badger.ManifestFilename), err)
	}
	var sizes [lastLevel + 1]int
	var flushed uint64
	levelZero := 0
	for id, t := range manifest.Tables {
		path := table.NewFilename(id, dir)
		data, err := os.ReadFile(path)
		if err != nil {
			return false, damaged(path, err)
		}
		version, err := checkTable(data)
		if err != nil {
			return false, damaged(path, err)
		}
		flushed = max(flushed, version)
		if sizes[min(t.Level, lastLevel)] += len(data); t.Level == 0 {
			levelZero++
		}
	}
	logs, err := verifyLogs(dir, flushed)
	return levelZero+logs >= levelZeroTables || slices.Max(sizes[1:lastLevel]) >= baseLevelSize, err
}

func damaged(path string, why error) error {
	name := filepath.Join(filepath.Base(filepath.Dir(path)), filepath.Base(path))
	if errors.Is(why, fs.ErrNotExist) {
		return fmt.Errorf("part of the store is missing: there is no file %s", name)
	}
	if _, ok := errors.AsType[*fs.PathError](why); ok {
		return why
	}
	return fmt.Errorf("the file %s is damaged: %w", name, why)
}

// A manifestEnd says how far a manifest goes. Badger adds records to one, and now
// and then replaces it by a short one, which has another first record.
type manifestEnd struct {
	Head uint64 // the length and checksum of the first record
	Size uint64
}

// readManifest also syncs what it has read.
func readManifest(dir string) (m badger.Manifest, end manifestEnd, err error) {
	f, err := os.Open(filepath.Join(dir, badger.ManifestFilename))
	if err != nil {
		return m, end, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	m, size, err := badger.ReplayManifestFile(f, 0, badger.Options{})
	if err != nil {
		return m, end, err
	}
	// A manifest has its first record before it has its name.
	const magicSize = 8
	var head [8]byte
	if _, err := f.ReadAt(head[:], magicSize); err != nil || size == magicSize {
		return m, end, errors.New("it lists nothing")
	}
	return m, manifestEnd{binary.BigEndian.Uint64(head[:]), uint64(size)}, f.Sync()
}

// follow returns the end of the manifest that once ended at e, or else e.
func (e manifestEnd) follow(dir string) manifestEnd {
	if info, err := os.Stat(filepath.Join(dir, badger.ManifestFilename)); err == nil && uint64(info.Size()) != e.Size {
		if _, end, err := readManifest(dir); err == nil {
			return end
		}
	}
	return e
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

// verifyLogs counts the logs, and fails if one has lost its end although the next
// goes on. The progress file covers the newest. Transactions have successive
// versions, and the tables hold those up to flushed.
func verifyLogs(dir string, flushed uint64) (count int, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return 0, err
	}
	var numbers []int
	for _, entry := range entries {
		if number, ok := logNumber(entry.Name()); ok {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	var reached uint64
	for i, number := range numbers {
		data, err := os.ReadFile(logPath(dir, number))
		if err != nil {
			return 0, err
		}
		first, last := logVersions(data)
		if i > 0 && numbers[i-1] == number-1 && first > max(reached, flushed)+1 {
			return 0, damaged(logPath(dir, number-1), errChecksum)
		}
		reached = max(reached, last)
	}
	return len(numbers), nil
}

// logVersions returns the versions of a log's first and last whole transactions.
// After a header, a log is a run of these, in which a key ends with ^version:8.
//
//	meta:1 userMeta:1 len(key) len(value) expiry key value crc:4
func logVersions(data []byte) (first, last uint64) {
	const headerSize, endsTransaction = 20, 1 << 7
	for data = data[min(headerSize, len(data)):]; len(data) > 2; {
		d := decoder{data: data[2:]}
		keySize, valueSize, _ := d.uvarint(), d.uvarint(), d.uvarint()
		key, _, crc := d.take(keySize), d.take(valueSize), d.take(4)
		if d.err != nil || len(key) < 8 ||
			binary.BigEndian.Uint32(crc) != crc32.Checksum(data[:len(data)-len(d.data)-4], castagnoli) {
			break
		}
		if data[0]&endsTransaction != 0 {
			if last = ^binary.BigEndian.Uint64(key[len(key)-8:]); first == 0 {
				first = last
			}
		}
		data = d.data
	}
	return first, last
}
