package store

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/cron"
)

const (
	compactInterval = time.Second
	// minGarbage is the least that is worth a compaction, while the disk has room.
	minGarbage = 16 << 20
	// Above maxRuns, some are merged. So are maxSmallRuns that together are no larger than a fold.
	maxRuns      = 48
	maxSmallRuns = 8
)

// The compactor merges runs, so that they stay few and their garbage goes. Folds go on
// meanwhile. A compaction that fails has changed nothing, so the store goes on too.
//
// It takes a pass over the rows to find out how much of them is garbage. So the compactor
// keeps an estimate, which follows the size of the data in memory, and makes a pass only
// when the runs are twice that. A load of new keys is then written once.
type compactor struct {
	dataSize atomic.Int64 // see SetDataSize; negative until that is called

	// mu is held throughout a compaction. Its holder must not wait for the fold loop.
	mu sync.Mutex
	// These were the sizes of the live rows and of the data, at the last pass.
	live, data int64
	scannedAt  Seq       // the last batch before that pass
	nextGuess  time.Time // the earliest time for a pass that the estimate does not call for
}

// SetDataSize says how much memory the data takes now, which tells when to look for garbage.
func (s *Store) SetDataSize(bytes int64) { s.compactor.dataSize.Store(bytes) }

// Compact folds the journal, and writes the rows anew without their garbage. Commits go on meanwhile.
func (s *Store) Compact(ctx context.Context) error { return s.collect(ctx, 0) }

func (s *Store) compactLoop(ctx context.Context) {
	const firstPause, longestPause = 5 * time.Second, 5 * time.Minute
	var due time.Time
	for pause := firstPause; ; {
		select {
		case <-time.After(cron.UntilNext(compactInterval)):
		case <-ctx.Done():
			return
		case <-s.Failed():
			return
		}
		s.rows.closeEach((*sortedRun).closeIfIdle)
		if time.Now().Before(due) {
			continue
		}
		switch err := s.compactIfDue(ctx); {
		case err == nil:
			pause = firstPause
		case errors.Is(err, ErrNoRoom):
			due = time.Now().Add(firstPause) // the review of the free space sees to that
		case ctx.Err() == nil && s.Err() == nil:
			s.log.Error("cannot compact the store", "error", err, "retry-in", pause)
			due, pause = time.Now().Add(pause), min(2*pause, longestPause)
		}
	}
}

func (s *Store) compactIfDue(ctx context.Context) error {
	if err := s.rows.removeRetired(); err != nil {
		return err
	}
	if s.suspectsGarbage() {
		return s.collect(ctx, 0.25)
	}
	s.compactor.mu.Lock()
	defer s.compactor.mu.Unlock()
	switch first, ok := chooseRuns(s.rows.current().runs, s.buffers.foldSize(), maxTables()); {
	case !ok:
		return nil
	case first == 0:
		_, err := s.mergeAllLocked(ctx, 0, 0)
		return err
	default:
		return s.mergeNewestLocked(ctx, first)
	}
}

func (s *Store) suspectsGarbage() bool {
	c, size := &s.compactor, total(s.rows.current().runs).size
	c.mu.Lock()
	defer c.mu.Unlock()
	data := c.dataSize.Load()
	live := c.live + data - c.data
	if data < c.data {
		live = int64(float64(c.live) * float64(data) / float64(c.data))
	}
	// Rows that are no part of the data, such as those of a full sync, can go without its shrinking.
	doubt := size > 4*data+minGarbage && s.Latest() != c.scannedAt && time.Now().After(c.nextGuess)
	return data >= 0 && (size > 2*live+minGarbage || doubt)
}

// collect folds the journal, and merges all runs if at least a share of them is garbage.
func (s *Store) collect(ctx context.Context, share float64) error {
	c := &s.compactor
	data, latest := c.dataSize.Load(), s.Latest()
	if err := s.foldAll(ctx); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	start := time.Now()
	live, err := s.mergeAllLocked(ctx, share, 0)
	if err == nil {
		c.live, c.data = live, max(data, 0)
		c.scannedAt, c.nextGuess = latest, time.Now().Add(15*time.Since(start))
	}
	return err
}

// chooseRuns returns from which run on to merge them, if that is due.
func chooseRuns(runs []*sortedRun, foldSize, maxTables int64) (first int, ok bool) {
	if first := mergeable(runs, foldSize); len(runs)-first >= maxSmallRuns {
		return first, true
	}
	due := len(runs) > maxRuns || len(runs) > 2 && total(runs[1:]).tables > maxTables/2
	return min(mergeable(runs, unlimited), len(runs)-2), due
}

// mergeable returns where the longest tail of runs starts that is within a size, and whose
// first run is at most a quarter of it. So a row is not written again for a small gain.
func mergeable(runs []*sortedRun, limit int64) (first int) {
	const small = 64 << 10 // any less costs as much to write
	first = len(runs)
	var size int64
	for i := len(runs) - 1; i >= 0; i-- {
		own := max(runs[i].size, small)
		if size += own; size <= limit && own <= size/4 {
			first = i
		}
	}
	return first
}

// mergeNewestLocked merges the runs from one on. Deletions stay, to hide rows of the older runs.
func (s *Store) mergeNewestLocked(ctx context.Context, first int) error {
	v, err := s.rows.view(first)
	if err != nil {
		return err
	}
	defer v.close()
	return s.merge(ctx, v, runPlan{total(v.runs).size, func(w *runWriter) error {
		return eachBucket(ctx, v.buckets(), func(g Bucket) error { return v.scan(g, w.copyRow) })
	}})
}

// mergeAllLocked merges all runs without their garbage, unless that is less than a share of
// them, or than least bytes. It returns the size of the rest.
func (s *Store) mergeAllLocked(ctx context.Context, share float64, least int64) (live int64, err error) {
	v, err := s.rows.view(0)
	if err != nil {
		return 0, err
	}
	defer v.close()
	buckets, err := liveBuckets(ctx, v)
	if err != nil {
		return 0, err
	}
	scanAll := func(visit func([]byte, *runIterator) error) error {
		return eachBucket(ctx, buckets, func(g Bucket) error { return v.scanLive(g, visit) })
	}
	var rest sizer
	err = scanAll(func(_ []byte, row *runIterator) error { return row.addTo(&rest) })
	live = rest.total
	size := total(v.runs).size
	if garbage := max(size-live, 0); err != nil || size == 0 || garbage < max(int64(share*float64(size)), least) {
		return live, err
	}
	return live, s.merge(ctx, v, runPlan{live, func(w *runWriter) error { return scanAll(w.copyRow) }})
}

// merge replaces the runs of v, which it closes.
func (s *Store) merge(ctx context.Context, v *view, plan runPlan) error {
	start := time.Now()
	s.log.Debug("compaction started", "runs", len(v.runs), "bytes", plan.size)
	err := s.rows.replace(ctx, v.runs, plan)
	v.close()
	_ = s.rows.removeRetired() // the compactor tries again, and reports a failure
	if err != nil {
		return fmt.Errorf("compaction: %w", err)
	}
	s.log.Debug("compaction finished", "took", time.Since(start))
	return nil
}

func (w *runWriter) copyRow(key []byte, row *runIterator) error {
	return row.eachPiece(func(piece []byte, left uint64) error { return w.putPiece(key, nil, piece, left) })
}

func eachBucket(ctx context.Context, buckets []Bucket, visit func(Bucket) error) error {
	for _, g := range buckets {
		if err := errors.Join(ctx.Err(), visit(g)); err != nil {
			return err
		}
	}
	return nil
}

// liveBuckets returns the buckets of a view of all runs, but for those that are dropped or are
// owned by a row of one that is.
func liveBuckets(ctx context.Context, v *view) (live []Bucket, err error) {
	var found []Bucket
	err = v.scanLive(droppedBuckets, func(key []byte, _ *runIterator) error {
		found = append(found, bucketOf(key[bucketSize+1:]))
		return nil
	})
	dead := map[Bucket]bool{droppedBuckets: true}
	for ; len(found) > 0 && err == nil; found = found[1:] {
		if g := found[0]; !dead[g] {
			dead[g] = true
			err = v.scanLive(g, func(_ []byte, row *runIterator) error {
				owned, err := row.owns()
				if owned != 0 {
					found = append(found, owned)
				}
				return errors.Join(err, ctx.Err())
			})
		}
	}
	for _, g := range v.buckets() {
		if !dead[g] {
			live = append(live, g)
		}
	}
	return live, err
}
