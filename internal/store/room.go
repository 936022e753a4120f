package store

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"
)

// Room says what the free space allows.
type Room int32

// The degrees of room, from most to least.
const (
	Ample     Room = iota
	Low            // only the reserve is left, which is for deletes
	Exhausted      // no commit can be written
)

const (
	reviewInterval = 100 * time.Millisecond
	minMargin      = 8 << 20
	// leastCopy is how large a store keeps room for a copy of itself, whatever the setting.
	leastCopy = 256 << 20
	// hysteresis must be spare for room to be ample again, lest that turn with every change.
	hysteresis = 1 << 20

	// A byte that is written goes to the journal and to the rows, and the reserve
	// grows by as much again.
	growth = 4
	// Badger takes up to three times as much for a small change as the journal does.
	unfoldedGrowth  = 2 * 3
	unwrittenGrowth = 2 + unfoldedGrowth
)

// A diskBudget keeps the data from growing into the reserve.
//
// The reserve is room for a second copy of the store, and a margin. Space comes
// back only through a compaction, which at worst writes all rows anew before it
// removes any. With less, a disk that is full of deleted keys could stay so.
//
// The fold loop reviews the free space, and hands out an allowance, which writers
// use up. So a request costs two loads, and however fast they come, none goes by
// a figure that is out of date. One that finds the allowance spent waits for the
// next review, which first reclaims what it can.
type diskBudget struct {
	setting      atomic.Int64 // see SetReserve
	room         atomic.Int32
	stalled      atomic.Bool // the committer waits for room
	waitsForRoom atomic.Bool
	allowance    atomic.Int64 // in bytes of disk
	reserve      atomic.Int64
	requests     chan reviewRequest

	// Owned by the fold loop.
	reviewDue, reclaimDue time.Time
	reviewedAt            Seq  // the latest batch at the last routine review
	reclaimed             bool // the last try succeeded
	short                 bool // the last review found the reserve touched
	shortAt               Seq  // the latest batch when that began
	shortSince            time.Time
}

// undecided stands for an allowance that depends on commits that are under way.
const undecided = -1

type reviewRequest struct {
	wanted    int64
	allowance chan int64
}

// SetReserve sets the free space that growth must leave. Zero is the size of the
// store. What the store needs from moment to moment is kept in any case.
func (s *Store) SetReserve(bytes int64) {
	s.budget.setting.Store(min(bytes, unlimited))
	s.awaitReview(0)
}

// SetWaitForRoom says whether a commit that finds no room waits for some. If not, which
// is how a store starts, the store fails with ErrNoRoom.
func (s *Store) SetWaitForRoom(patient bool) { s.budget.waitsForRoom.Store(patient) }

// Room returns what the last review found.
func (s *Store) Room() Room {
	if s.budget.stalled.Load() {
		return Exhausted
	}
	return Room(s.budget.room.Load())
}

// Fits reports whether the data may grow by size bytes. It may wait for the fold loop.
func (s *Store) Fits(size int64) bool {
	b, wanted := &s.budget, growth*min(size, unlimited)
	for s.Room() == Ample {
		if b.allowance.Load() >= wanted {
			return true
		}
		if allowance := s.awaitReview(wanted); allowance == undecided {
			_ = s.WaitSynced(s.Latest()) // a failure ends the next review
		} else if allowance < wanted {
			break
		}
	}
	return false
}

func (s *Store) awaitReview(wanted int64) (allowance int64) {
	request := reviewRequest{wanted, make(chan int64, 1)}
	select {
	case s.budget.requests <- request:
		return <-request.allowance
	case <-s.Failed():
		return 0
	}
}

// Admit reports whether a write of size bytes fits, and sets the room aside, so that many large
// writes at once cannot all count on it. It may wait for the fold loop.
func (s *Store) Admit(size int64) bool {
	const small = 4 << 10
	fits := s.Fits(size)
	if fits && size > small {
		s.budget.allowance.Add(-growth * size)
	}
	return fits
}

// A diskUsage is how the disk stands, in bytes.
type diskUsage struct {
	free, used int64
	margin     int64
	reserve    int64 // with the margin
	pending    int64 // what commits will take that are not yet folded
	spare      int64 // beyond the reserve, once all commits are folded
}

// usage measures the disk. It fails if the files cannot be looked at, as when descriptors have run
// out.
func (s *Store) usage() (b diskUsage, ok bool) {
	// In this order, a commit that is written meanwhile counts twice, and not never.
	pending := unwrittenGrowth*s.committer.unwritten() + unfoldedGrowth*s.counters.unfoldedBytes.Load()
	journal, journalErr := spaceTaken(s.journal.dir)
	free, err := freeSpace(s.disk.dir)
	b = diskUsage{free: free, pending: pending, used: journal + total(s.rows.all()).onDisk}
	b.reserve = b.used
	if setting := s.budget.setting.Load(); setting > 0 {
		b.reserve = max(setting, min(b.used, leastCopy))
	}
	b.margin = minMargin + min(b.used, b.reserve)/8
	b.reserve += b.margin + s.disk.missingBallast()
	// A run that is being written takes from the reserve, or from what is pending.
	b.spare = b.free + s.disk.unlisted.Load() - b.reserve - pending
	return b, errors.Join(journalErr, err) == nil
}

// review sets the room and the allowance, and returns the latter, or undecided. If
// wanted bytes are not to spare, it first tries to make them so.
func (s *Store) review(ctx context.Context, wanted int64) (allowance int64, err error) {
	start, settled := time.Now(), s.budget.short && s.IsSynced(s.budget.shortAt)
	b, ok := s.usage()
	// Looking at the files of a large store must not take much of the time.
	s.budget.reviewDue = start.Add(min(100*time.Since(start), time.Second))
	if ok && b.spare < wanted+hysteresis && s.counters.unfoldedBytes.Load() > 0 {
		err = unlessShortage(s.foldBacklog())
		b, ok = s.usage()
	}
	if ok && err == nil && s.reclaimIsDue(b, wanted) {
		err = s.reclaim(ctx)
		b, ok = s.usage()
	}
	if !ok || err != nil {
		return 0, err
	}
	room := s.roomOf(b)
	if room == Ample {
		// With part of the margin, reviews do not crowd in as the end comes near.
		allowance = b.spare + minMargin/2
		b.reserve -= s.disk.takeBallast()
	} else if !s.budget.short {
		s.budget.shortAt, s.budget.shortSince = s.Latest(), start
	}
	s.budget.short = room != Ample
	s.budget.allowance.Store(allowance)
	s.budget.reserve.Store(b.reserve)

	// Commits that are under way may only replace what is there. So nothing is
	// refused until they are through, and their garbage is gone.
	if room == Low && s.Room() == Ample && !settled ||
		room == Ample && allowance < wanted && allowance+b.pending >= wanted && s.foldFailed == nil {
		return undecided, nil
	}
	if was := Room(s.budget.room.Swap(int32(room))); was != room {
		s.logRoom(room, b)
	}
	return allowance, nil
}

func (s *Store) roomOf(b diskUsage) Room {
	switch {
	case b.spare >= hysteresis || b.spare >= 0 && s.Room() == Ample:
		return Ample
	case s.foldFailed != nil && s.journal.full(),
		b.free+s.disk.ballast.Load() < preallocation+2*slack:
		return Exhausted
	}
	return Low
}

func (s *Store) logRoom(room Room, b diskUsage) {
	figures := []any{"free", b.free, "reserve", b.reserve, "used", b.used}
	switch room {
	case Ample:
		s.log.Info("the disk has room again", figures...)
	case Low:
		s.log.Warn("the disk is nearly full, so writes that add data are refused", figures...)
	case Exhausted:
		s.log.Error("the disk is full, so all writes are refused", figures...)
	}
}

// Guard returns a writer that fails with ErrNoRoom before w, a file in dir, has
// taken room that the store needs.
func (s *Store) Guard(w io.Writer, dir string) io.Writer {
	if !sameDisk(dir, s.disk.dir) {
		return w
	}
	return guardedWriter{s, w}
}

type guardedWriter struct {
	s *Store
	w io.Writer
}

func (g guardedWriter) Write(data []byte) (int, error) {
	free, err := freeSpace(g.s.disk.dir)
	if err != nil {
		return 0, err
	}
	// It stops short of the reserve, so that clients' writes go on.
	if need := g.s.budget.reserve.Load() + minMargin/2 + int64(len(data)); free < need {
		return 0, noRoom(need, free)
	}
	return g.w.Write(data)
}
