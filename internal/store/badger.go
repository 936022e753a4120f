package store

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

// pieceSize is the most that goes into one Badger value; anything longer is
// split. Every value thus stays in Badger's tree and out of its value log,
// which would need collecting, and whose read and sync errors are only logged.
const pieceSize = 256 << 10

// openBadger opens one of the store's two databases, by passing the options that
// they share to open.
func openBadger(dir string, log *slog.Logger, open func(badger.Options) (*badger.DB, error)) (*badger.DB, error) {
	if err := removeEmptyLogs(dir); err != nil {
		return nil, err
	}
	db, err := open(badger.DefaultOptions(dir).
		WithLogger(badgerLog{log}).
		WithMetricsEnabled(false).
		WithDetectConflicts(false).
		WithSyncWrites(true).
		// An iterator takes a damaged block for the end of its table, so tables
		// are checked as they are opened.
		WithChecksumVerificationMode(options.OnTableRead).
		// The defaults allow over 600 MiB. The data is in memory already, and
		// is read from here only in sequence.
		WithMemTableSize(16 << 20).
		WithNumMemtables(3).
		WithNumCompactors(2).
		WithCompression(options.None).
		WithBlockCacheSize(0).
		WithBloomFalsePositive(0).
		WithValueThreshold(2 * pieceSize).
		WithValueLogFileSize(1 << 20))
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", filepath.Base(dir), err)
	}
	return db, nil
}

// removeEmptyLogs removes the logs that a kill caught between being created
// and being sized, or between being emptied and being removed. They hold
// nothing, but badger.Open fails on them.
func removeEmptyLogs(dir string) error {
	if err := os.MkdirAll(dir, privateDir); err != nil {
		return err
	}
	files, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, file := range files {
		if ext := filepath.Ext(file.Name()); ext != ".mem" && ext != ".vlog" {
			continue
		}
		info, err := file.Info()
		if err == nil && info.Size() == 0 {
			err = os.Remove(filepath.Join(dir, file.Name()))
		}
		if err != nil {
			return err
		}
	}
	return nil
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
