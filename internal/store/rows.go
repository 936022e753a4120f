package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/safefile"
)

// rows is the folded state: a list of runs. A fold adds one, and a compaction replaces some
// by one. It is safe for concurrent use.
//
// Invariants:
//  1. No file of a run changes once the index lists it.
//  2. A run is synced, with its name, before the index lists it. Replacing the index is the
//     only commit, so a fold or compaction happens whole or not at all.
//  3. A run is removed only once an index that leaves it out is known to be on disk.
//
// So whichever call fails, and wherever the power is cut, no more is lost than an unlisted run.
//
// One database that Badger flushes and compacts by itself would be simpler. But its compaction
// commits without a table that it could not create, and then removes its inputs, in silence;
// and its flush removes a table that the manifest names, if the manifest's sync fails.
type rows struct {
	dir     string
	disk    *disk
	buffers *buffers
	log     *slog.Logger

	lastNumber atomic.Int64

	// saving is held while the index is replaced. It guards unsure, and changes to index.
	saving sync.Mutex
	unsure bool // the last try failed, so the file may hold either index

	mu      sync.Mutex
	index   index
	retired []*sortedRun // unlisted, and yet to be removed
}

// load reads the index, and checks every run.
func (r *rows) load() (err error) {
	if r.index, err = readIndex(r.dir); err != nil {
		return err
	}
	for _, listed := range r.index.runs {
		r.lastNumber.Store(max(r.lastNumber.Load(), listed.number))
	}
	v, err := r.view(0)
	if err != nil {
		return err
	}
	v.close()
	// The last server may have been killed before it had synced the index's name.
	return safefile.Sync(r.dir)
}

// removeUnlisted removes the runs that a crash has left.
func (r *rows) removeUnlisted() error {
	files, err := os.ReadDir(r.dir)
	for _, file := range files {
		number, isRun := runNumber(file.Name())
		if isRun && !slices.ContainsFunc(r.index.runs, func(listed *sortedRun) bool { return listed.number == number }) {
			err = errors.Join(err, os.RemoveAll(filepath.Join(r.dir, file.Name())))
		}
	}
	return err
}

func (r *rows) current() index {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.index
}

// view returns an open view of the runs, but for so many of the oldest.
func (r *rows) view(skip int) (*view, error) {
	r.mu.Lock()
	v := pin(r.index.runs[skip:])
	r.mu.Unlock()
	if err := v.open(r.log); err != nil {
		v.close()
		return nil, err
	}
	return v, nil
}

// add writes a run that takes the rows up to an entry of the journal.
func (r *rows) add(plan runPlan, folded Seq, nextBucket Bucket) error {
	return r.commit(context.Background(), plan, func(x index, fresh *sortedRun) index {
		return index{folded, nextBucket, append(slices.Clip(x.runs), fresh)}
	})
}

// replace writes a run in the place of some that are next to each other.
func (r *rows) replace(ctx context.Context, old []*sortedRun, plan runPlan) error {
	return r.commit(ctx, plan, func(x index, fresh *sortedRun) index {
		first := slices.Index(x.runs, old[0])
		x.runs = slices.Concat(x.runs[:first], []*sortedRun{fresh}, x.runs[first+len(old):])
		return x
	})
}

// commit writes a run, and then the index that change makes of the present one.
func (r *rows) commit(ctx context.Context, plan runPlan, change func(x index, fresh *sortedRun) index) error {
	fresh := newRun(r.dir, runInfo{number: r.lastNumber.Add(1)})
	tableSize := r.buffers.tableSize(plan.size, max(plan.size, total(r.current().runs).size))
	err := fresh.write(ctx, plan, r.disk, tableSize, r.log)
	defer r.disk.unlisted.Add(-fresh.size)

	r.saving.Lock()
	defer r.saving.Unlock()
	kept := r.index
	if err == nil {
		changed := change(r.index, fresh)
		err = changed.save(r.dir)
		r.unsure = err != nil
		if err == nil {
			kept = changed
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, candidate := range append(slices.Clip(r.index.runs), fresh) {
		if !slices.Contains(kept.runs, candidate) {
			r.retired = append(r.retired, candidate)
		}
	}
	r.index = kept
	return asShortage(err)
}

// removeRetired removes the unlisted runs that nobody reads. One that it cannot remove is left
// for the next call.
func (r *rows) removeRetired() error {
	unread, err := r.takeRetired()
	for _, old := range unread {
		if failure := errors.Join(old.close(), os.RemoveAll(old.dir)); failure != nil {
			err = fmt.Errorf("remove old rows: %w", failure)
			r.mu.Lock()
			r.retired = append(r.retired, old)
			r.mu.Unlock()
		}
	}
	return err
}

func (r *rows) takeRetired() (unread []*sortedRun, err error) {
	r.saving.Lock()
	defer r.saving.Unlock()
	if r.unsure {
		if err := r.index.save(r.dir); err != nil {
			return nil, asShortage(err)
		}
		r.unsure = false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.retired = slices.DeleteFunc(r.retired, func(old *sortedRun) bool {
		if old.pins.Load() > 0 {
			return false
		}
		unread = append(unread, old)
		return true
	})
	return unread, nil
}

// all returns the runs that are on disk, whether listed or not.
func (r *rows) all() []*sortedRun {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Concat(r.index.runs, r.retired)
}

// closeEach closes the runs in the given way. They were only read, so a failure loses nothing.
func (r *rows) closeEach(closeRun func(*sortedRun) error) {
	for _, each := range r.all() {
		if err := closeRun(each); err != nil {
			r.log.Warn("cannot close rows that were read", "error", err)
		}
	}
}
