package store

import (
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

// pieceSize is the most that goes into one Badger value; anything longer is
// split. Every value thus stays in Badger's tree and out of its value log,
// which would need collecting, and whose read and sync errors are only logged.
const pieceSize = 256 << 10

// How Badger's files come about. A write goes to a log. A log that holds a
// memtable's worth is flushed to a table of level zero. Enough of those start a
// compaction, which writes new tables before it removes the old.
const (
	memTableSize    = 16 << 20
	levelZeroTables = 5
	baseLevelSize   = 10 << 20
	lastLevel       = 6
	itemOverhead    = 24 // in a log or a table, beyond the key and the value
)

// A database is a Badger database.
type database struct {
	*badger.DB
	dir  string
	disk *disk

	writing sync.Mutex // held by each write, since one that meets a flush would fail
	merging sync.Mutex // held around merge
}

// openDatabase checks the files in dir, and passes the options to open.
// known is how far the manifest once went.
func openDatabase(dir string, known manifestEnd, disk *disk, log *slog.Logger, open func(badger.Options) (*badger.DB, error)) (*database, error) {
	d := &database{dir: dir, disk: disk}
	name := filepath.Base(dir)
	if err := prepareFolder(dir); err != nil {
		return nil, err
	}
	compacts, err := verify(dir, known)
	if err != nil {
		return nil, err
	}
	opts := badger.DefaultOptions(dir).
		WithLogger(badgerLog{log}).
		WithMetricsEnabled(false).
		WithDetectConflicts(false).
		WithSyncWrites(true).
		WithChecksumVerificationMode(options.OnTableRead).
		// The defaults allow over 600 MiB. The data is in memory already, and
		// is read from here only in sequence.
		WithMemTableSize(memTableSize).
		WithNumMemtables(3).
		WithNumCompactors(2).
		WithNumLevelZeroTables(levelZeroTables).
		WithBaseLevelSize(baseLevelSize).
		WithMaxLevels(lastLevel + 1).
		// A block that outgrows its size is copied twice over, in memory that Badger keeps.
		WithBlockSize(pieceSize + 4<<10).
		WithCompression(options.None).
		WithBlockCacheSize(0).
		WithBloomFalsePositive(0).
		WithValueThreshold(2 * pieceSize).
		WithValueLogFileSize(1 << 20)
	err = d.flushing(func(files) bool { return compacts }, func() (err error) {
		if d.DB, err = open(opts); err != nil {
			return fmt.Errorf("%s cannot be opened, and may be damaged: %w", name, err)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return d, nil
}

// write calls fn, which adds size bytes to the logs, unless the disk lacks room
// for that and for what Badger would go on to do by itself.
func (d *database) write(size int64, fn func() error) error {
	err := d.whenFree(3*size, func(f files) int64 { return d.toWrite(f, size) }, fn)
	if err == nil {
		d.disk.written.Add(size)
	}
	return err
}

// whenFree is disk.whenFree, for a need that depends on the database's files.
func (d *database) whenFree(most int64, need func(files) int64, fn func() error) error {
	return d.disk.whenFree(most, func() (int64, error) {
		f, err := surveyFiles(d.dir)
		return need(f), err
	}, fn)
}

func (d *database) toWrite(f files, size int64) int64 {
	// Small items take up to twice as much in a memtable as in its log.
	flushes := 2 * (f.newestLog + size) / memTableSize
	if flushes == 0 {
		return size + f.logs - f.newestLog
	}
	return size + f.toFlush(size, d.compactsAfter(f.logCount-1+int(flushes)))
}

func (d *database) compactsAfter(flushes int) bool {
	return d.Levels()[0].NumTables+flushes >= levelZeroTables
}

// flushing calls fn, which flushes all logs, if there is room for that.
func (d *database) flushing(compacts func(files) bool, fn func() error) error {
	return d.disk.urgently(func() error {
		return d.whenFree(0, func(f files) int64 { return f.toFlush(0, compacts(f)) }, fn)
	})
}

// close flushes the logs. Without room for that it leaves the database open,
// which loses nothing.
func (d *database) close() error {
	err := d.flushing(func(f files) bool { return d.compactsAfter(f.logCount) }, d.Close)
	if err == nil {
		_, err = surveyFiles(d.dir) // for the modes of the last tables
	}
	return err
}

// eachItem calls visit for the items with a prefix, in order, starting at from.
func eachItem(txn *badger.Txn, prefix, from []byte, visit func(*badger.Item) (more bool, err error)) error {
	it := txn.NewIterator(badger.IteratorOptions{Prefix: prefix})
	defer it.Close()
	for it.Seek(from); it.Valid(); it.Next() {
		if more, err := visit(it.Item()); err != nil || !more {
			return err
		}
	}
	return nil
}

// badgerLog passes on Badger's errors and warnings, and drops its chatter.
type badgerLog struct{ log *slog.Logger }

func (l badgerLog) Errorf(format string, args ...any) {
	l.log.Error("badger: " + strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (l badgerLog) Warningf(format string, args ...any) {
	l.log.Warn("badger: " + strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (badgerLog) Infof(string, ...any)  {}
func (badgerLog) Debugf(string, ...any) {}
