package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/dgraph-io/badger/v4"
)

const (
	logExt      = ".mem"
	valueLogExt = ".vlog"
)

// prepareOldDatabase checks a database of an earlier format, and takes away what holds nothing
// but would keep Badger from opening it read-only: the unused value log, and the ends of the logs.
func prepareOldDatabase(dir string, known manifestEnd) error {
	manifest, end, err := readManifest(dir)
	if err == nil && end.Head == known.Head && end.Size < known.Size {
		err = fmt.Errorf("it can be read up to byte %d, but once had %d", end.Size, known.Size)
	}
	if err != nil {
		return damaged(filepath.Join(dir, badger.ManifestFilename), err)
	}
	flushed, err := verifyTables(dir, manifest)
	if err != nil {
		return err
	}
	files, err := os.ReadDir(dir)
	var numbers []int
	for _, file := range files {
		digits, isLog := strings.CutSuffix(file.Name(), logExt)
		if number, notNumber := strconv.Atoi(digits); isLog && notNumber == nil {
			numbers = append(numbers, number)
		} else if filepath.Ext(file.Name()) == valueLogExt {
			err = errors.Join(err, os.Remove(filepath.Join(dir, file.Name())))
		}
	}
	if err != nil {
		return err
	}
	slices.Sort(numbers)
	return trimLogs(dir, numbers, flushed)
}

// trimLogs cuts each log after its last transaction. It fails first if one has lost its end
// although the next goes on; the progress file covers the newest. Transactions have successive
// versions, and the tables hold those up to flushed.
func trimLogs(dir string, numbers []int, flushed uint64) error {
	path := func(number int) string { return filepath.Join(dir, fmt.Sprintf("%05d%s", number, logExt)) }
	logs, reached := make([]logSpan, len(numbers)), flushed
	for i, number := range numbers {
		err := mapFile(path(number), func(data []byte) error {
			logs[i] = parseLog(data)
			return nil
		})
		if err != nil {
			return err
		}
		if i > 0 && numbers[i-1] == number-1 && logs[i].first > reached+1 {
			return damaged(path(number-1), errChecksum)
		}
		reached = max(reached, logs[i].last)
	}
	var err error
	for i, number := range numbers {
		if logs[i].end == 0 {
			err = errors.Join(err, os.Remove(path(number)))
		} else {
			err = errors.Join(err, os.Truncate(path(number), logs[i].end))
		}
	}
	return err
}

// A logSpan is the versions of a log's first and last whole transactions, and where the last ends.
type logSpan struct {
	first, last uint64
	end         int64
}

// parseLog reads a log. After a header that is a series of these, in which a key ends with ^version:8.
//
//	meta:1 userMeta:1 len(key) len(value) expiry key value crc:4
func parseLog(log []byte) (span logSpan) {
	const headerSize, inTransaction = 20, 1 << 6
	for data := log[min(headerSize, len(log)):]; len(data) > 2; {
		d := decoder{data: data[2:]}
		keySize, valueSize, _ := d.uvarint(), d.uvarint(), d.uvarint()
		key, _, crc := d.take(keySize), d.take(valueSize), d.take(4)
		if d.err != nil || len(key) < 8 ||
			binary.BigEndian.Uint32(crc) != crc32.Checksum(data[:len(data)-len(d.data)-4], castagnoli) {
			break
		}
		if data[0]&inTransaction == 0 {
			span.last = ^binary.BigEndian.Uint64(key[len(key)-8:])
			if span.end == 0 {
				span.first = span.last
			}
			span.end = int64(len(log) - len(d.data))
		}
		data = d.data
	}
	return span
}
