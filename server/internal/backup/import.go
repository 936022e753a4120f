package backup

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

// Import loads the RDB file, if there is one and this is the first start. It comes once the data
// is open, before any client is served.
//
// A start is the first until the store is marked as used. An import does that in
// the commit that ends it, so one that is cut short is repeated.
func (s *Saver) Import() error {
	if s.settings().Sentinel.Only {
		return nil
	}
	used, err := s.data.Used()
	if err != nil {
		return err
	}
	s.markedUsed.Store(used)
	if err := s.noteUse(); err != nil {
		return err
	}
	cfg := s.settings()
	path := cfg.Path(cfg.DBFilename)
	if s.markedUsed.Load() {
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

func (s *Saver) importFile(file *os.File) error {
	info, err := file.Stat()
	if err != nil {
		return err
	}
	s.log.Info("importing", "file", file.Name(), "bytes", info.Size())
	start := time.Now()
	reported := start
	staged, err := s.data.Stage(file, func(keys, bytes int64) {
		if time.Since(reported) >= importReportInterval {
			reported = time.Now()
			s.log.Info("importing", "keys", keys, "percent", 100*bytes/max(info.Size(), bytes, 1))
		}
	})
	if err != nil {
		return err
	}
	defer staged.Discard()
	tx := s.data.Txns.NewTx()
	tx.DeclareAll()
	if err := tx.Run(func() error { return staged.Install(tx) }); err != nil {
		return err
	}
	if s.data.Store != nil {
		if err := s.data.Store.WaitSynced(tx.Seen()); err != nil {
			return err
		}
	}
	s.savedChanges.Store(s.changes.Load())
	s.importedKeys, s.importedExpired = staged.Keys, staged.Expired
	s.log.Info("imported", "keys", staged.Keys, "expired", staged.Expired, "took", time.Since(start))
	return nil
}

// noteUse marks the store as used, if it holds anything or has since the start.
func (s *Saver) noteUse() error {
	if s.markedUsed.Load() || s.changes.Load() == 0 && s.data.Totals().Keys == 0 && s.data.Scripts.Totals().Bytes == 0 {
		return nil
	}
	return s.markUsed()
}

func (s *Saver) markUsed() error {
	if s.markedUsed.Load() {
		return nil
	}
	err := s.data.MarkUsed()
	s.markedUsed.Store(err == nil)
	return err
}
