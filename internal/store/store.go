// Package store keeps rows on disk. It is the only package that knows Badger.
//
// A commit takes two steps. Its changes are first synced to a journal (a write-ahead log), in a
// batch with others, which makes them durable and atomic at any size. In the background, journal
// entries are then folded (flushed) into a sorted run of rows, the last change to each row winning.
// Compactions merge the runs.
package store

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/safefile"
)

// A Store is safe for concurrent use.
type Store struct {
	log          *slog.Logger
	lock         *os.File
	journal      *journal
	rows         *rows
	committer    *committer
	compactor    compactor
	nextBucket   atomic.Uint64
	foldRequests chan chan error
	disk         *disk
	budget       diskBudget
	buffers      buffers
	progress     *progress
	counters     counters

	// Owned by the fold loop.
	foldFailed error     // for a shortage
	foldDue    time.Time // when to try again

	stopCommitter, stopFoldLoop, stopCompactor func()
}

// Open opens the store in dir, or creates it, and recovers from any crash. The
// policy is Always until it is changed.
func Open(dir string, log *slog.Logger) (*Store, error) {
	lock, err := lockDir(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{log: log, lock: lock, foldRequests: make(chan chan error)}
	s.budget.requests = make(chan reviewRequest)
	s.compactor.dataSize.Store(-1)
	if err := s.recover(dir); err != nil {
		return nil, errors.Join(err, s.closeFiles())
	}
	recovered := s.rows.current()
	s.nextBucket.Store(uint64(recovered.nextBucket))
	s.committer = newCommitter(recovered.folded, &s.buffers, s.writeBatch)
	s.stopCommitter = start(func(ctx context.Context) { s.committer.loop(ctx.Done()) })
	s.stopFoldLoop = start(func(ctx context.Context) {
		if err := s.foldLoop(ctx); err != nil {
			s.committer.fail(err)
		}
	})
	s.stopCompactor = start(s.compactLoop)
	return s, nil
}

func (s *Store) writeBatch(e entry) error {
	time.Sleep(s.journal.delay(e))
	for s.journal.full() {
		select {
		case <-s.journal.segmentRemoved:
		case <-s.Failed():
			return s.Err()
		}
	}
	e.nextBucket = Bucket(s.nextBucket.Load())
	start := time.Now()
	err := s.journal.write(e)
	if isShortage(err) && s.budget.waitsForRoom.Load() {
		err = s.retryDuringShortage(e, err)
	}
	if err == nil {
		err = s.progress.note(func(m *watermarks) { m.Synced = e.seq })
	}
	if err != nil {
		return err
	}
	s.counters.wrote(e, time.Since(start))
	return nil
}

// retryDuringShortage writes e as soon as it can. It is too late to refuse its commits.
func (s *Store) retryDuringShortage(e entry, err error) error {
	wanted := "descriptors"
	if errors.Is(err, ErrNoRoom) {
		wanted = "room on the disk"
		s.budget.stalled.Store(true)
		defer s.budget.stalled.Store(false)
	}
	s.log.Error("writes are waiting for "+wanted, "error", err)
	for isShortage(err) && s.budget.waitsForRoom.Load() && s.Err() == nil {
		time.Sleep(reviewInterval)
		err = s.journal.write(e)
	}
	return err
}

// NewBucket returns a bucket that has never been written to.
func (s *Store) NewBucket() Bucket { return Bucket(s.nextBucket.Add(1) - 1) }

// SetPolicy changes what WaitSafe waits for.
func (s *Store) SetPolicy(p Policy) { s.committer.policy.Store(int32(p)) }

// UseBufferedWrites has the journal written through the page cache, even where direct writes
// would work. It must come before the first Append.
func (s *Store) UseBufferedWrites() { s.journal.writer.buffered.Store(true) }

// Append commits a copy of changes, which must not be empty, and returns at
// once. If behind is set the disk is not keeping up, and the caller must call
// WaitSynced, after releasing its locks, before it appends more.
func (s *Store) Append(changes *Changes) (seq Seq, behind bool) {
	s.budget.allowance.Add(-unwrittenGrowth * int64(len(changes.data)))
	return s.committer.append(changes.lend())
}

// SetBatchHook sets the BatchHook of every batch from now on.
func (s *Store) SetBatchHook(r BatchHook) { s.committer.hook.Store(&r) }

// RequestSync has the open batch synced as if a reply waited for it, but does not wait.
func (s *Store) RequestSync() {
	if Policy(s.committer.policy.Load()) == Always {
		signal(s.committer.syncWanted)
	}
}

// IsSynced reports whether seq is on disk.
func (s *Store) IsSynced(seq Seq) bool { return Seq(s.committer.synced.Load()) >= seq }

// Latest returns a Seq that covers every Append so far.
func (s *Store) Latest() Seq { return s.committer.latest() }

// WaitSafe returns nil once the policy allows seq to be acknowledged.
func (s *Store) WaitSafe(seq Seq) error { return s.committer.waitSafe(seq) }

// NeedsSync reports whether WaitSafe would wait for a sync.
func (s *Store) NeedsSync(seq Seq) bool {
	return !s.IsSynced(seq) && Policy(s.committer.policy.Load()) == Always
}

// Expect counts the caller as waiting for seq from now on. It may leave the wait itself to someone else.
func (s *Store) Expect(seq Seq) { _, _ = s.committer.join(seq) } // the wait reports a failure

// SyncNow writes and syncs the commits up to seq on the calling goroutine, which spares waking
// another. WaitSafe tells whether that has worked.
func (s *Store) SyncNow(seq Seq) { s.committer.flush(seq) }

// SyncsQuickly reports whether SyncNow is likely to take no more than a moment.
func (s *Store) SyncsQuickly() bool { return s.committer.quick() }

// WaitSynced returns nil once seq is on disk, whatever the policy.
func (s *Store) WaitSynced(seq Seq) error { return s.committer.waitSynced(seq) }

// Failed is closed when a write or sync has failed. From then on nothing more
// becomes safe, and the store can only be closed.
func (s *Store) Failed() <-chan struct{} { return s.committer.failed }

// Err returns the error that closed Failed, or nil.
func (s *Store) Err() error { return s.committer.failure() }

// Close syncs and folds what is left. No other call may overlap or follow it.
func (s *Store) Close() error {
	s.SetWaitForRoom(false)
	s.stopCompactor()
	s.stopCommitter()
	s.stopFoldLoop()
	_ = s.rows.removeRetired() // the next start does, if this fails
	return errors.Join(s.Err(), s.closeFiles())
}

func (s *Store) closeFiles() (err error) {
	if s.journal != nil {
		s.journal.writer.close()
		s.journal.spare.drop()
	}
	if s.rows != nil {
		s.rows.closeEach((*sortedRun).close)
	}
	if s.progress != nil && s.progress.file != nil {
		err = s.progress.close()
	}
	return errors.Join(err, safefile.Unlock(s.lock))
}

// start runs loop in a goroutine, and returns a function that stops it and waits.
func start(loop func(context.Context)) func() {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		loop(ctx)
	}()
	return func() {
		cancel()
		<-done
	}
}
