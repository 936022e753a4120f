package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/safefile"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/server/internal/dataset"
	"github.com/moonsett/moonsett/txn/command"
)

// saveRetry is how long the schedule waits after a save has failed.
const saveRetry = 5 * time.Second

var (
	errSaving     = errors.New("ERR Background save already in progress")
	errCompacting = errors.New("ERR Background append only file rewriting already in progress")
	errStopping   = errors.New("ERR the server is shutting down")
)

// A saver writes RDB files. The store needs none of them: they are for backups,
// and for moving to Redis. It is safe for concurrent use.
type saver struct {
	// turn is held from the capture of a snapshot until its file is in place, so that
	// an older file never replaces a newer one.
	turn         sync.Mutex
	saving       job // only in the background
	compacting   job
	saves        atomic.Int64
	savedAt      atomic.Int64 // in Unix seconds
	savedChanges atomic.Int64 // what stats.changes was then
	failedAt     atomic.Int64 // in Unix seconds; zero unless the last save failed
	markedUsed   atomic.Bool

	importedKeys, importedExpired int64 // set at the start
}

func (s *Server) data() dataset.Data {
	return dataset.Data{Keyspace: s.keyspace, Txns: s.txns, Store: s.store, Scripts: s.scripts}
}

func (s *Server) saveCommands() []*command.Command {
	const saves = command.Admin | command.NoScript | command.Irreversible
	return []*command.Command{
		{
			Name: "save", Arity: 1, Flags: saves | command.NoMulti, Run: s.saveNow,
			Summary: "Writes the RDB file. Only the caller waits.",
		},
		{
			Name: "bgsave", Arity: -1, Flags: saves, Run: s.bgSave,
			Syntax: "[SCHEDULE]", Summary: "Writes the RDB file in the background, from the data as it is now.",
		},
		{
			Name: "lastsave", Arity: 1, Flags: always | command.Fast | command.Nondeterministic, Run: s.lastSave,
			Categories: command.CatAdmin | command.CatDangerous,
			Summary:    "Returns the Unix time of the last save, or else of the start.",
		},
		{
			Name: "bgrewriteaof", Arity: 1, Flags: saves, Run: s.bgRewriteAOF,
			Summary: "Folds the journal and compacts the store, in the background.",
		},
		debugCommand(),
	}
}

func (s *Server) saveNow(call *command.Call) error {
	if s.saver.saving.status().running {
		return errSaving
	}
	if err := s.save(s.aborting); err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	return call.OK()
}

func (s *Server) bgSave(call *command.Call) error {
	if args := call.Args[1:]; len(args) > 1 || len(args) == 1 && command.Keyword(args[0]) != "SCHEDULE" {
		return command.ErrSyntax
	}
	if call.Source == command.FromClient {
		if err := s.startSave(); err != nil {
			return err
		}
		call.Reply.Status("Background saving started")
		return nil
	}
	// The file must hold the whole transaction.
	if s.saver.saving.status().running {
		return errSaving
	}
	call.Tx.OnSafe(func() { s.saver.saving.scheduled.Store(true) })
	call.Reply.Status("Background saving scheduled")
	return nil
}

func (s *Server) lastSave(call *command.Call) error { return call.Int(int(s.saver.savedAt.Load())) }

func (s *Server) bgRewriteAOF(call *command.Call) error {
	switch {
	case s.store == nil:
		return errors.New("ERR there is nothing to rewrite, because the server stores nothing")
	case s.saver.compacting.status().running:
		return errCompacting
	case call.Source != command.FromClient:
		call.Tx.OnSafe(func() { s.saver.compacting.scheduled.Store(true) })
		call.Reply.Status("Background append only file rewriting scheduled")
		return nil
	}
	if err := s.startCompaction(); err != nil {
		return err
	}
	call.Reply.Status("Background append only file rewriting started")
	return nil
}

// startSave returns once the snapshot is captured, so that no later write is in it.
func (s *Server) startSave() error {
	if !s.saver.saving.begin() {
		return errSaving
	}
	outcome := make(chan error, 2) // of the capture, and of the whole; the first counts
	started := s.workers.Start(func() {
		err := s.saveThen(s.draining, func() { outcome <- nil })
		s.finishJob(&s.saver.saving, "background save", err)
		outcome <- err
	})
	if !started {
		s.saver.saving.end(errStopping)
		return errStopping
	}
	if err := <-outcome; err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	return nil
}

func (s *Server) startCompaction() error {
	j := &s.saver.compacting
	if !j.begin() {
		return errCompacting
	}
	if !s.workers.Start(func() { s.finishJob(j, "compaction", s.store.Compact(s.draining)) }) {
		j.end(errStopping)
		return errStopping
	}
	return nil
}

func (s *Server) finishJob(j *job, name string, err error) {
	j.end(err)
	if err != nil && !errors.Is(err, context.Canceled) {
		s.log.Error(name+" failed", "error", err)
	}
}

func (s *Server) save(ctx context.Context) error { return s.saveThen(ctx, func() {}) }

// saveThen writes the RDB file, and calls captured once its contents are settled.
// If ctx ends first, the old file stays.
func (s *Server) saveThen(ctx context.Context, captured func()) error {
	s.saver.turn.Lock()
	defer s.saver.turn.Unlock()
	cfg := s.config.Load()
	start := time.Now()
	changes := s.stats.changes.Load()
	path := cfg.Path(cfg.DBFilename)
	keys, err := s.writeSnapshot(ctx, path, captured)
	if err != nil {
		s.saver.failedAt.Store(time.Now().Unix())
		return fmt.Errorf("save %s: %w", path, err)
	}
	s.saver.failedAt.Store(0)
	s.saver.savedChanges.Store(changes)
	s.saver.savedAt.Store(time.Now().Unix())
	s.saver.saves.Add(1)
	s.log.Info("saved", "file", path, "keys", keys, "took", time.Since(start))
	return nil
}

func (s *Server) writeSnapshot(ctx context.Context, path string, captured func()) (keys int64, err error) {
	// No later start may take this file for one to import.
	if err := s.markUsed(); err != nil {
		return 0, err
	}
	snapshot, err := s.data().Capture(nil)
	if err != nil {
		return 0, err
	}
	defer snapshot.Close()
	captured()
	err = safefile.Write(path, func(w io.Writer) error {
		return snapshot.WriteRDB(stoppableWriter{ctx, s.guardDisk(w, filepath.Dir(path))})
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

// saveOnSchedule runs until ctx is done. It also starts what MULTI has put off.
func (s *Server) saveOnSchedule(ctx context.Context) {
	ticker := time.NewTicker(upkeepInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		// A job logs its own failure, and that of the store stops the server.
		_ = s.noteUse()
		if s.saver.saving.scheduled.Load() || s.saveIsDue() {
			_ = s.startSave()
		}
		if s.saver.compacting.scheduled.Load() {
			_ = s.startCompaction()
		}
	}
}

func (s *Server) unsavedChanges() int64 {
	saved := s.saver.savedChanges.Load()
	return s.stats.changes.Load() - saved
}

func (s *Server) saveIsDue() bool {
	now := time.Now().Unix()
	if now-s.saver.failedAt.Load() < int64(saveRetry.Seconds()) {
		return false
	}
	return slices.ContainsFunc(s.config.Load().Save, func(point config.SavePoint) bool {
		return now-s.saver.savedAt.Load() > point.Seconds && s.unsavedChanges() >= point.Changes
	})
}

// saveAtShutdown runs when the last client has gone. choice is what SHUTDOWN was
// given: "SAVE", "NOSAVE" or "". Close gives "NOSAVE".
func (s *Server) saveAtShutdown(choice string) error {
	if choice == "SAVE" || choice == "" && len(s.config.Load().Save) > 0 {
		return s.save(context.Background())
	}
	_ = s.noteUse() // closing the store reports its failure
	return nil
}

func (s *Server) persistenceInfo(t *infoText) {
	outcome := map[bool]string{false: "ok", true: "err"}
	saving, compacting := s.saver.saving.status(), s.saver.compacting.status()
	// No client is served until the data is loaded.
	t.add("loading", false)
	t.add("rdb_changes_since_last_save", s.unsavedChanges())
	t.add("rdb_bgsave_in_progress", saving.running)
	t.add("rdb_last_save_time", s.saver.savedAt.Load())
	t.add("rdb_last_bgsave_status", outcome[s.saver.failedAt.Load() != 0])
	t.add("rdb_last_bgsave_time_sec", saving.last)
	t.add("rdb_current_bgsave_time_sec", saving.current)
	t.add("rdb_saves", s.saver.saves.Load())
	t.add("rdb_last_load_keys_expired", s.saver.importedExpired)
	t.add("rdb_last_load_keys_loaded", s.saver.importedKeys)
	t.add("aof_enabled", s.store != nil)
	t.add("aof_rewrite_in_progress", compacting.running)
	t.add("aof_rewrite_scheduled", s.saver.compacting.scheduled.Load())
	t.add("aof_last_rewrite_time_sec", compacting.last)
	t.add("aof_current_rewrite_time_sec", compacting.current)
	t.add("aof_last_bgrewrite_status", outcome[compacting.failed])
	t.add("aof_rewrites", compacting.runs)
	t.add("aof_last_write_status", outcome[s.store != nil && s.store.Err() != nil || s.diskRoom() != store.Ample])
	s.diskInfo(t)
}
