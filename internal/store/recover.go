package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// recover brings the store in dir from wherever a crash has left it to an empty journal. It may
// itself be cut short at any point. It syncs whatever it goes on to rely on, because the last
// server may have been killed before it did.
func (s *Store) recover(dir string) error {
	version, err := checkFormat(dir)
	if err != nil {
		return err
	}
	if s.disk, err = openDisk(dir); err != nil {
		return err
	}
	if s.progress, err = readProgress(dir); err != nil {
		return err
	}
	known, journalDir := s.progress.marks, filepath.Join(dir, journalDir)
	s.rows = &rows{dir: filepath.Join(dir, rowsDir), disk: s.disk, buffers: &s.buffers, log: s.log}
	if err := s.openRows(dir, version, known); err != nil {
		return err
	}
	if s.rows.current().folded < known.Folded {
		return fmt.Errorf("the rows are damaged: they end before entry %d, which was once folded", known.Folded)
	}
	if version == 1 {
		if err := s.foldOldJournal(journalDir, known); err != nil {
			return err
		}
	}
	if s.journal, err = openJournal(journalDir, s.rows.current().folded, known.Synced, s.disk, &s.buffers, s.log); err != nil {
		return err
	}
	if err := s.progress.start(); err != nil {
		return err
	}
	if err := writeFormat(dir, version); err != nil {
		return err
	}
	if err := errors.Join(removeOldDatabase(journalDir), removeOldDatabase(s.rows.dir), s.rows.removeUnlisted()); err != nil {
		return err
	}
	for _, sealed := range s.journal.sealed {
		s.counters.addUnfolded(sealed.entries(), sealed.changes)
	}
	return s.withBallast(s.foldSealed)
}

func (s *Store) openRows(dir string, version int, known watermarks) error {
	s.rows.index.nextBucket = firstFreeBucket
	switch version {
	case formatVersion:
		return s.rows.load()
	case 0:
		return s.disk.whenFree(0, func() error { return s.create(dir) })
	}
	s.log.Info("upgrade started", "from-format", version, "to-format", formatVersion)
	// An earlier release may have written to the store since an upgrade was cut short.
	if err := s.rows.removeUnlisted(); err != nil {
		return err
	}
	return s.upgradeRows(known)
}

// create makes an empty store, unless there is any sign of data.
func (s *Store) create(dir string) error {
	for _, part := range []string{journalDir, rowsDir} {
		if err := os.MkdirAll(filepath.Join(dir, part), privateDir); err != nil {
			return err
		}
		if err := checkUnused(filepath.Join(dir, part)); err != nil {
			return err
		}
	}
	return s.rows.index.save(s.rows.dir)
}

// checkUnused fails if a part of a store holds more than a first start leaves.
func checkUnused(dir string) error {
	files, err := os.ReadDir(dir)
	for _, file := range files {
		ext := filepath.Ext(file.Name())
		_, isRun := runNumber(file.Name())
		used := isRun || ext == segmentExt || ext == tableExt
		if ext == logExt {
			err = errors.Join(err, mapFile(filepath.Join(dir, file.Name()), func(data []byte) error {
				used = parseLog(data).end > 0
				return nil
			}))
		}
		if used {
			return fmt.Errorf("part of the store is missing: there is data, but no file %s", formatFile)
		}
	}
	return err
}

// withBallast calls fn, which writes a run, and if that finds no room, gives up the ballast and
// calls it again. It removes what a failed try has left, which would be in the way of the next.
func (s *Store) withBallast(fn func() error) error {
	return s.disk.withBallast(func() error {
		err := fn()
		if err != nil {
			_ = s.rows.removeRetired() // the next start does, if this fails
		}
		return err
	})
}
