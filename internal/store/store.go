// Package store keeps rows on disk. It is the only package that knows Badger.
//
// A commit takes two steps. Its changes are first synced to a journal, in a
// batch with others, which makes them durable and atomic at any size. In the
// background, journal entries are then folded into rows, the last change to
// each row winning.
package store

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"
)

// A Store is safe for concurrent use.
type Store struct {
	log       *slog.Logger
	lock      *os.File
	journal   *journal
	committer *committer
	nextGroup atomic.Uint64
	snapshots chan chan offer
	disk      *disk
	budget    budget
	progress  *progress
	counters  counters

	// Owned by the folder.
	rows       *rows
	foldFailed error     // for lack of room
	foldDue    time.Time // when to try again

	stopCommitter, stopFolder func()
}

// Open opens the store in dir, or creates it, and recovers from any crash. The
// policy is Always until it is changed.
func Open(dir string, log *slog.Logger) (*Store, error) {
	lock, err := lockDir(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{log: log, lock: lock, snapshots: make(chan chan offer)}
	s.budget.requests = make(chan reviewRequest)
	if err := s.recover(dir); err != nil {
		return nil, errors.Join(err, s.closeFiles())
	}
	s.nextGroup.Store(uint64(s.rows.nextGroup))
	s.committer = newCommitter(s.rows.folded, s.writeBatch)
	s.stopCommitter = start(s.committer.run)
	s.stopFolder = start(func(stop <-chan struct{}) {
		if err := s.runFolder(stop); err != nil {
			s.committer.fail(err)
		}
	})
	return s, nil
}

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
	known := s.progress.marks
	if s.rows, err = openRows(filepath.Join(dir, rowsDir), known.RowsManifest, s.disk, s.log); err != nil {
		return err
	}
	if s.rows.folded < known.Folded {
		return fmt.Errorf("the rows are damaged: they end before entry %d, which was once folded", known.Folded)
	}
	journalDir := filepath.Join(dir, journalDir)
	if version == 1 {
		if err := s.foldBadgerJournal(journalDir, known); err != nil {
			return err
		}
	}
	if s.journal, err = openJournal(journalDir, s.rows.folded, known.Synced, s.disk); err != nil {
		return err
	}
	if version == 0 && s.journal.open.last > 0 {
		return fmt.Errorf("part of the store is missing: there is data, but no file %s", formatFile)
	}
	if err := s.progress.start(); err != nil {
		return err
	}
	if s.noteManifest(); version < formatVersion {
		if err := writeFormat(dir); err != nil {
			return err
		}
	}
	if err := removeBadgerJournal(journalDir); err != nil {
		return err
	}
	for _, sealed := range s.journal.sealed {
		s.counters.addUnfolded(sealed.entries(), sealed.changes)
	}
	return s.disk.urgently(s.foldSealed)
}

func (s *Store) writeBatch(e entry) error {
	for s.journal.full() {
		select {
		case <-s.journal.room:
		case <-s.Failed():
			return s.Err()
		}
	}
	e.nextGroup = Group(s.nextGroup.Load())
	start := time.Now()
	err := s.journal.write(e)
	if errors.Is(err, ErrNoRoom) && s.budget.patient.Load() {
		err = s.awaitRoom(e, err)
	}
	if err == nil {
		err = s.progress.note(func(m *marks) { m.Synced = e.seq })
	}
	if err != nil {
		return err
	}
	s.counters.wrote(e, time.Since(start))
	return nil
}

// awaitRoom writes e as soon as it fits. It is too late to refuse its commits.
func (s *Store) awaitRoom(e entry, err error) error {
	s.budget.stalled.Store(true)
	defer s.budget.stalled.Store(false)
	s.log.Error("writes are waiting for room on the disk", "error", err)
	for errors.Is(err, ErrNoRoom) && s.budget.patient.Load() && s.Err() == nil {
		time.Sleep(reviewInterval)
		err = s.journal.write(e)
	}
	return err
}

// NewGroup returns a group that has never been written to.
func (s *Store) NewGroup() Group { return Group(s.nextGroup.Add(1) - 1) }

// SetPolicy changes what WaitSafe waits for.
func (s *Store) SetPolicy(p Policy) { s.committer.policy.Store(int32(p)) }

// Append commits a copy of changes, which must not be empty, and returns at
// once. If behind is set the disk is not keeping up, and the caller must call
// WaitSynced, after releasing its locks, before it appends more.
func (s *Store) Append(changes *Changes) (seq Seq, behind bool) {
	s.budget.allowance.Add(-unwrittenGrowth * int64(len(changes.data)))
	return s.committer.append(changes.data)
}

// SetRider sets the Rider of every batch from now on.
func (s *Store) SetRider(r Rider) { s.committer.rider.Store(&r) }

// Hurry has what was appended synced as soon as it would be if a reply waited for it.
func (s *Store) Hurry() {
	if Policy(s.committer.policy.Load()) == Always {
		signal(s.committer.hurry)
	}
}

// IsSynced reports whether seq is on disk.
func (s *Store) IsSynced(seq Seq) bool { return Seq(s.committer.synced.Load()) >= seq }

// Latest returns a Seq that covers every Append so far.
func (s *Store) Latest() Seq { return s.committer.latest() }

// WaitSafe returns nil once the policy allows seq to be acknowledged.
func (s *Store) WaitSafe(seq Seq) error { return s.committer.waitSafe(seq) }

// Expect reports whether WaitSafe would wait for a sync. If so, the caller counts as waiting
// from now on, and may leave the wait itself to someone else.
func (s *Store) Expect(seq Seq) bool {
	if s.IsSynced(seq) || Policy(s.committer.policy.Load()) != Always {
		return false
	}
	_, _ = s.committer.join(seq) // the wait reports a failure
	return true
}

// WaitSynced returns nil once seq is on disk, whatever the policy.
func (s *Store) WaitSynced(seq Seq) error { return s.committer.waitSynced(seq) }

// Snapshot returns a snapshot that includes every Append made before the call.
func (s *Store) Snapshot() (*Snapshot, error) {
	if s.budget.stalled.Load() {
		return nil, ErrNoRoom
	}
	if err := s.WaitSynced(s.Latest()); err != nil {
		return nil, err
	}
	reply := make(chan offer, 1)
	select {
	case s.snapshots <- reply:
		offer := <-reply
		if unlessNoRoom(offer.err) != nil {
			<-s.Failed()
		}
		return offer.snapshot, offer.err
	case <-s.Failed():
		return nil, s.Err()
	}
}

// Failed is closed when a write or sync has failed. From then on nothing more
// becomes safe, and the store can only be closed.
func (s *Store) Failed() <-chan struct{} { return s.committer.failed }

// Err returns the error that closed Failed, or nil.
func (s *Store) Err() error { return s.committer.failure() }

// Close syncs and folds what is left. No other call may overlap or follow it.
func (s *Store) Close() error {
	s.SetPatient(false)
	s.stopCommitter()
	s.stopFolder()
	if s.Err() == nil {
		return s.closeFiles()
	}
	// Badger retries its last flush for as long as the disk fails. All that was
	// acknowledged is on disk already, so there is no need to wait for that. The
	// folder stays locked until it is done.
	const patience = 2 * time.Second
	closed := make(chan error, 1)
	go func() { closed <- s.closeFiles() }()
	select {
	case err := <-closed:
		return errors.Join(s.Err(), err)
	case <-time.After(patience):
		return s.Err()
	}
}

func (s *Store) closeFiles() (err error) {
	if s.journal != nil {
		err = s.journal.close()
	}
	if s.rows != nil {
		err = errors.Join(err, s.rows.db.close())
	}
	if s.progress != nil && s.progress.file != nil {
		s.noteManifest()
		err = errors.Join(err, s.progress.close())
	}
	return errors.Join(err, s.lock.Close())
}

// start runs loop in a goroutine, and returns a function that stops it and waits.
func start(loop func(stop <-chan struct{})) func() {
	stop, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		loop(stop)
	}()
	return func() {
		close(stop)
		<-done
	}
}
