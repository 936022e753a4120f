package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/moonsett/moonsett/internal/safefile"
)

// A logSyncer makes each of the journal's Badger transactions durable.
//
// Badger adds a transaction to the newest of its numbered logs, or first starts the
// next one. It never syncs the name of a new log, which a power cut could lose. And
// SyncWrites has it sync its value log too, which holds nothing here but takes as
// long again. So where it can, the journal syncs the one file itself. DB.Sync is no
// substitute: it skips a log that was just rotated out.
type logSyncer struct {
	dir    string
	newest *os.File
	next   string // the path of the log that Badger will start
	number int    // of that log
}

// openLogSyncer also syncs the logs that are there. A kill may have left them ahead
// of the disk, and recovery is about to build on them.
func openLogSyncer(dir string) (*logSyncer, error) {
	files, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	l := &logSyncer{dir: dir}
	newest := 0
	for _, file := range files {
		n, ok := logNumber(file.Name())
		if !ok {
			continue
		}
		newest = max(newest, n)
		// One that has gone has been flushed to a table, which Badger syncs.
		if err := safefile.Sync(logPath(dir, n)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	l.number, l.next = newest, logPath(dir, newest)
	return l, l.follow()
}

func logPath(dir string, number int) string {
	return filepath.Join(dir, fmt.Sprintf("%05d%s", number, logExt))
}

// follow moves on to the next log, if Badger has started it.
func (l *logSyncer) follow() error {
	next, err := os.OpenFile(l.next, os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) && l.newest != nil {
		return nil
	} else if err != nil {
		return err
	}
	err = l.close()
	l.number++
	l.newest, l.next = next, logPath(l.dir, l.number)
	return errors.Join(err, safefile.Sync(l.dir))
}

// sync must follow every transaction, before the next begins.
func (l *logSyncer) sync() error {
	if err := l.follow(); err != nil || !syncsOwnLog {
		return err
	}
	return syncMapped(l.newest)
}

func (l *logSyncer) close() error {
	if l.newest == nil {
		return nil
	}
	return l.newest.Close()
}
