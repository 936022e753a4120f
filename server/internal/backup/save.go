// Package backup writes RDB files, and imports one at a first start. The store needs none of
// them: they are for backups, and for moving to and from Redis.
package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/safefile"
	"github.com/moonsett/moonsett/server/internal/dataset"
)

const (
	// scheduleInterval is how often the schedule is looked at.
	scheduleInterval = 100 * time.Millisecond
	// saveRetry is how long it waits after a save has failed.
	saveRetry = 5 * time.Second
)

var (
	errSaving     = errors.New("ERR Background save already in progress")
	errCompacting = errors.New("ERR Background append only file rewriting already in progress")
	errStopping   = errors.New("ERR the server is shutting down")
)

// A Host is the server whose data is saved.
type Host interface {
	// Go runs work in a goroutine that a stop waits for, and reports false if it is too late.
	Go(work func()) bool
	// Draining is done once the server takes no more requests, and Aborting once it cuts them short.
	Draining() context.Context
	Aborting() context.Context
}

// A Saver is safe for concurrent use, once Import has returned.
type Saver struct {
	host     Host
	data     *dataset.Data
	settings func() *config.Config
	log      *slog.Logger

	// turn is held from the capture of a snapshot until its file is in place, so that
	// an older file never replaces a newer one.
	turn         sync.Mutex
	saving       job // only in the background
	compacting   job
	saves        atomic.Int64
	changes      atomic.Int64 // edits since the start
	savedAt      atomic.Int64 // in Unix seconds
	savedChanges atomic.Int64 // what changes was then
	failedAt     atomic.Int64 // in Unix seconds; zero unless the last save failed
	markedUsed   atomic.Bool

	importedKeys, importedExpired int64
}

// New returns a saver of data, which need not be open yet.
func New(host Host, data *dataset.Data, settings func() *config.Config, log *slog.Logger) *Saver {
	s := &Saver{host: host, data: data, settings: settings, log: log}
	s.savedAt.Store(time.Now().Unix())
	return s
}

// CountChanges is told how many edits each commit has made.
func (s *Saver) CountChanges(edits int) { s.changes.Add(int64(edits)) }

// startSave returns once the snapshot is captured, so that no later write is in it.
func (s *Saver) startSave() error {
	if !s.saving.begin() {
		return errSaving
	}
	outcome := make(chan error, 2) // of the capture, and of the whole; the first counts
	started := s.host.Go(func() {
		err := s.saveThen(s.host.Draining(), func() { outcome <- nil })
		s.finishJob(&s.saving, "background save", err)
		outcome <- err
	})
	if !started {
		s.saving.end(errStopping)
		return errStopping
	}
	if err := <-outcome; err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	return nil
}

func (s *Saver) startCompaction() error {
	j := &s.compacting
	if !j.begin() {
		return errCompacting
	}
	if !s.host.Go(func() { s.finishJob(j, "compaction", s.data.Store.Compact(s.host.Draining())) }) {
		j.end(errStopping)
		return errStopping
	}
	return nil
}

func (s *Saver) finishJob(j *job, name string, err error) {
	j.end(err)
	if err != nil && !errors.Is(err, context.Canceled) {
		s.log.Error(name+" failed", "error", err)
	}
}

func (s *Saver) save(ctx context.Context) error { return s.saveThen(ctx, func() {}) }

// saveThen writes the RDB file, and calls captured once its contents are settled.
// If ctx ends first, the old file stays.
func (s *Saver) saveThen(ctx context.Context, captured func()) error {
	s.turn.Lock()
	defer s.turn.Unlock()
	cfg := s.settings()
	start := time.Now()
	changes := s.changes.Load()
	path := cfg.Path(cfg.DBFilename)
	keys, err := s.writeSnapshot(ctx, path, captured)
	if err != nil {
		s.failedAt.Store(time.Now().Unix())
		return fmt.Errorf("save %s: %w", path, err)
	}
	s.failedAt.Store(0)
	s.savedChanges.Store(changes)
	s.savedAt.Store(time.Now().Unix())
	s.saves.Add(1)
	s.log.Info("saved", "file", path, "keys", keys, "took", time.Since(start))
	return nil
}

func (s *Saver) writeSnapshot(ctx context.Context, path string, captured func()) (keys int64, err error) {
	// No later start may take this file for one to import.
	if err := s.markUsed(); err != nil {
		return 0, err
	}
	snapshot, err := s.data.Capture(nil)
	if err != nil {
		return 0, err
	}
	defer snapshot.Close()
	captured()
	err = safefile.Write(path, func(w io.Writer) error {
		if s.data.Store != nil {
			w = s.data.Store.Guard(w, filepath.Dir(path)) // which leaves the store its room
		}
		return snapshot.WriteRDB(stoppableWriter{ctx, w})
	})
	return snapshot.KeysWritten(), err
}

// A stoppableWriter fails once its context has ended.
type stoppableWriter struct {
	ctx context.Context
	w   io.Writer
}

func (w stoppableWriter) Write(data []byte) (int, error) {
	if err := w.ctx.Err(); err != nil {
		return 0, err
	}
	return w.w.Write(data)
}

// RunSchedule saves as the save directive says, until ctx is done. It also starts what MULTI
// has put off.
func (s *Saver) RunSchedule(ctx context.Context) {
	for s.data.Txns.Cron.Wait(ctx, scheduleInterval, nil) {
		// A job logs its own failure, and that of the store stops the server.
		_ = s.noteUse()
		if s.saving.scheduled.Load() || s.saveIsDue() {
			_ = s.startSave()
		}
		if s.compacting.scheduled.Load() {
			_ = s.startCompaction()
		}
		if s.saving.scheduled.Load() || s.compacting.scheduled.Load() {
			s.data.Txns.Cron.KeepAwake()
		}
	}
}

func (s *Saver) unsavedChanges() int64 {
	saved := s.savedChanges.Load()
	return s.changes.Load() - saved
}

func (s *Saver) saveIsDue() bool {
	now := time.Now().Unix()
	if now-s.failedAt.Load() < int64(saveRetry.Seconds()) {
		return false
	}
	return slices.ContainsFunc(s.settings().Save, func(point config.SavePoint) bool {
		return now-s.savedAt.Load() > point.Seconds && s.unsavedChanges() >= point.Changes
	})
}

// SaveAtShutdown runs when the last client has gone. choice is what SHUTDOWN was
// given: "SAVE", "NOSAVE" or "". Close gives "NOSAVE".
func (s *Saver) SaveAtShutdown(choice string) error {
	if choice == "SAVE" || choice == "" && len(s.settings().Save) > 0 {
		return s.save(context.Background())
	}
	_ = s.noteUse() // closing the store reports its failure
	return nil
}

// A Status is what a Saver has done.
type Status struct {
	Saving, Compacting    JobStatus
	Saves, UnsavedChanges int64
	// SavedAt is when the file was last written, or else the start, in Unix seconds.
	SavedAt int64
	Failed  bool // the last save did
	// These count the keys of the import, if there was one.
	ImportedKeys, ImportedExpired int64
}

// Status returns the present one.
func (s *Saver) Status() Status {
	return Status{
		Saving: s.saving.status(), Compacting: s.compacting.status(),
		Saves: s.saves.Load(), UnsavedChanges: s.unsavedChanges(),
		SavedAt: s.savedAt.Load(), Failed: s.failedAt.Load() != 0,
		ImportedKeys: s.importedKeys, ImportedExpired: s.importedExpired,
	}
}
