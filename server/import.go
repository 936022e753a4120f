package server

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/moonsett/moonsett/internal/config"
)

// importReportInterval is how often an import logs its progress.
const importReportInterval = time.Second

// importAtFirstStart runs once the data is loaded, before any client is served.
// A start is the first until the store is marked as used. An import does that in
// the commit that ends it, so one that is cut short is repeated.
func (s *Server) importAtFirstStart() error {
	s.saver.savedAt.Store(s.started.Unix())
	if s.config.Load().Sentinel.Only {
		return nil
	}
	used, err := s.data().Used()
	if err != nil {
		return err
	}
	s.saver.markedUsed.Store(used)
	if err := s.noteUse(); err != nil {
		return err
	}
	cfg := s.config.Load()
	path := cfg.Path(cfg.DBFilename)
	if s.saver.markedUsed.Load() {
		if _, err := os.Stat(path); err == nil {
			s.log.Info("not importing, because the store has been used", "file", path, "store-dir", cfg.Path(cfg.StoreDir))
		}
		return nil
	}
	if err := refuseAOF(cfg); err != nil {
		return err
	}
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil {
		err = errors.Join(s.importFile(file), file.Close())
	}
	if err != nil {
		return fmt.Errorf("import %s: %w; nothing was imported: replace the file, or move it away to start empty", path, err)
	}
	return nil
}

// refuseAOF fails if Redis has left an AOF, which may be newer than its RDB file.
func refuseAOF(cfg *config.Config) error {
	path := cfg.Path(cfg.AppendFilename)
	if _, err := os.Stat(path); err != nil {
		path = cfg.Path(cfg.AppendDirname)
		if files, err := os.ReadDir(path); len(files) == 0 && !errors.Is(err, fs.ErrPermission) {
			return nil
		}
	}
	return fmt.Errorf("%s holds an AOF of Redis, which Moonsett cannot read. To migrate, start Redis on it, run SAVE, "+
		"stop Redis, and move the AOF away: %s is then imported", path, cfg.DBFilename)
}

func (s *Server) importFile(file *os.File) error {
	info, err := file.Stat()
	if err != nil {
		return err
	}
	s.log.Info("importing", "file", file.Name(), "bytes", info.Size())
	start := time.Now()
	reported := start
	staged, err := s.data().Stage(file, func(keys, bytes int64) {
		if time.Since(reported) >= importReportInterval {
			reported = time.Now()
			s.log.Info("importing", "keys", keys, "percent", 100*bytes/max(info.Size(), bytes, 1))
		}
	})
	if err != nil {
		return err
	}
	defer staged.Discard()
	tx := s.txns.NewTx()
	tx.DeclareAll()
	if err := tx.Run(func() error { return staged.Install(tx) }); err != nil {
		return err
	}
	if s.store != nil {
		if err := s.store.WaitSynced(tx.Seen()); err != nil {
			return err
		}
	}
	s.saver.savedChanges.Store(s.stats.changes.Load())
	s.saver.importedKeys, s.saver.importedExpired = staged.Keys, staged.Expired
	s.log.Info("imported", "keys", staged.Keys, "expired", staged.Expired, "took", time.Since(start))
	return nil
}

// noteUse marks the store as used, if it holds anything or has since the start.
func (s *Server) noteUse() error {
	if s.saver.markedUsed.Load() || s.stats.changes.Load() == 0 && s.dataTotals().Keys == 0 && s.scripts.Totals().Bytes == 0 {
		return nil
	}
	return s.markUsed()
}

func (s *Server) markUsed() error {
	if s.saver.markedUsed.Load() {
		return nil
	}
	err := s.data().MarkUsed()
	s.saver.markedUsed.Store(err == nil)
	return err
}
