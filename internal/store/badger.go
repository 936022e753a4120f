package store

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"syscall"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

const (
	// pieceSize is the most that goes into one Badger value; anything longer is
	// split. Every value thus stays in Badger's tables and out of its value log,
	// whose read and sync errors are only logged.
	pieceSize = 60 << 10
	// tableBlockSize has room for a piece and its key. A block that outgrows its size is copied.
	tableBlockSize = 63 << 10

	discardFile = "DISCARD"
)

// badgerOptions leaves Badger nothing to do in the background.
func badgerOptions(dir string, log *slog.Logger) badger.Options {
	return badger.DefaultOptions(dir).
		WithLogger(badgerLog{log}).
		WithMetricsEnabled(false).
		WithDetectConflicts(false).
		WithBypassLockGuard(true). // the store has its own lock
		WithNumCompactors(0).
		WithMemTableSize(1 << 20).
		WithValueLogFileSize(1 << 20).
		WithValueThreshold(2 * pieceSize).
		// The data is in memory already, and is read from here only in sequence.
		WithCompression(options.None).
		WithBlockCacheSize(0).
		WithBloomFalsePositive(0)
}

// createDatabase returns an empty database whose tables may grow to tableSize.
func createDatabase(dir string, tableSize int64, log *slog.Logger) (*badger.DB, error) {
	if err := os.Mkdir(dir, privateDir); err != nil {
		return nil, err
	}
	// See FatalCause.
	if err := checkDescriptors(); err != nil {
		return nil, err
	}
	opts := badgerOptions(dir, log).WithBlockSize(tableBlockSize).WithBaseTableSize(tableSize)
	opts.TableSizeMultiplier = 1
	return badger.OpenManaged(opts)
}

// FatalCause recognises the message that Badger gives Go's standard logger as it ends the process,
// and returns the cause. Badger does that if it cannot make its file DISCARD, and nothing can
// prevent it. The run is not yet listed, so nothing is lost.
func FatalCause(message string) (cause string, ok bool) {
	_, cause, ok = strings.Cut(message, "while opening file: "+discardFile)
	return "make the file " + discardFile + " of a new run: " + strings.TrimPrefix(strings.Join(strings.Fields(cause), " "), "err: "), ok
}

// openReadOnly tries twice, since Badger takes a failed read of the manifest for damage.
func openReadOnly(opts badger.Options) (*badger.DB, error) {
	if db, err := badger.OpenManaged(opts.WithReadOnly(true)); err == nil || !strings.Contains(err.Error(), "bad magic") {
		return db, asShortage(err)
	}
	db, err := badger.OpenManaged(opts.WithReadOnly(true))
	return db, asShortage(err)
}

// checkDescriptors fails unless there are enough to create a database.
func checkDescriptors() (err error) {
	const pipes = 6
	for range pipes {
		r, w, pipeErr := os.Pipe()
		if pipeErr != nil {
			return pipeErr
		}
		defer func() { err = errors.Join(err, r.Close(), w.Close()) }()
	}
	return nil
}

// asShortage wraps an error of Badger's whose text tells of a full disk or of too many open files,
// so that isShortage knows it. Badger keeps only a cause's text.
func asShortage(err error) error {
	if err == nil || isShortage(err) {
		return err
	}
	for errno, shortage := range map[syscall.Errno]error{
		syscall.ENOSPC: ErrNoRoom, syscall.EMFILE: syscall.EMFILE, syscall.ENFILE: syscall.ENFILE,
	} {
		if strings.Contains(err.Error(), errno.Error()) {
			return fmt.Errorf("%w: %w", shortage, err)
		}
	}
	return err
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
