package store

import (
	"bytes"
	"cmp"
	"container/heap"
	"log/slog"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
)

// A view reads some runs as one, the newest version of each row winning. They stay on disk
// until it is closed. Several goroutines may scan it at once.
type view struct {
	runs []*sortedRun // oldest first

	mu   sync.Mutex
	idle [][]*runIterator // for each run; they are costly to make
}

// pin returns a view, which must be opened before it is read, and must be closed.
func pin(runs []*sortedRun) *view {
	for _, r := range runs {
		r.pins.Add(1)
	}
	return &view{runs: runs, idle: make([][]*runIterator, len(runs))}
}

func (v *view) open(log *slog.Logger) error {
	var opening errgroup.Group
	opening.SetLimit(runtime.GOMAXPROCS(0))
	for _, r := range v.runs {
		opening.Go(func() error { return r.open(log) })
	}
	return opening.Wait()
}

// close lets go of the runs. It may be called twice.
func (v *view) close() {
	for i, r := range v.runs {
		for _, it := range v.idle[i] {
			it.close()
		}
		r.pins.Add(-1)
	}
	v.runs, v.idle = nil, nil
}

// buckets returns those that any of the runs has rows of, in order.
func (v *view) buckets() (all []Bucket) {
	for _, r := range v.runs {
		all = append(all, r.buckets...)
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// scan calls visit for each row of g, deleted ones too, in the order of their keys. visit may
// read the row from the iterator, and may call scan.
func (v *view) scan(g Bucket, visit func(key []byte, row *runIterator) error) error {
	return v.scanPart(Part{bucket: g}, visit)
}

// A Part is some neighbouring rows of one bucket.
type Part struct {
	bucket      Bucket
	from, until []byte // keys; nil for the bucket's ends
}

// split cuts a bucket into parts, wherever a table of a run begins.
func (v *view) split(g Bucket) (parts []Part) {
	var cuts [][]byte
	found := false
	for _, r := range v.runs {
		if r.has(g) {
			found = true
			cuts = append(cuts, tableStarts(r.db, g)...)
		}
	}
	if !found {
		return nil
	}
	slices.SortFunc(cuts, bytes.Compare)
	var from []byte
	for _, cut := range slices.CompactFunc(cuts, bytes.Equal) {
		parts = append(parts, Part{g, from, cut})
		from = cut
	}
	return append(parts, Part{g, from, nil})
}

// scanPart calls visit for each row of a part, as scan does for a bucket.
func (v *view) scanPart(p Part, visit func(key []byte, row *runIterator) error) error {
	g := p.bucket
	var h iteratorHeap
	for i, r := range v.runs {
		if !r.has(g) {
			continue
		}
		it := v.borrow(i)
		defer v.giveBack(i, it)
		if p.from == nil {
			it.seek(g)
		} else {
			it.seekKey(p.from)
		}
		if it.within(g) {
			h = append(h, it)
		} else if p.from == nil {
			return damaged(r.dir, errMalformed)
		}
	}
	heap.Init(&h)
	var key []byte
	for len(h) > 0 && (p.until == nil || bytes.Compare(h[0].key, p.until) < 0) {
		key = append(key[:0], h[0].key...)
		if err := visit(key, h[0]); err != nil {
			return err
		}
		for same := true; same; same = len(h) > 0 && bytes.Equal(h[0].key, key) {
			h[0].next()
			if h[0].within(g) {
				heap.Fix(&h, 0)
			} else {
				heap.Pop(&h)
			}
		}
	}
	return nil
}

// scanLive calls visit for each row of g that is not deleted, in the order of their keys.
func (v *view) scanLive(g Bucket, visit func(key []byte, row *runIterator) error) error {
	return v.scan(g, func(key []byte, row *runIterator) error {
		if row.deleted() {
			return nil
		}
		return visit(key, row)
	})
}

func (v *view) borrow(i int) (it *runIterator) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if n := len(v.idle[i]); n > 0 {
		it, v.idle[i] = v.idle[i][n-1], v.idle[i][:n-1]
		return it
	}
	it = newRunIterator(v.runs[i].db)
	it.age = len(v.runs) - 1 - i
	return it
}

func (v *view) giveBack(i int, it *runIterator) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.idle[i] = append(v.idle[i], it)
}

// An iteratorHeap has the least key on top, and of equal ones the newest.
type iteratorHeap []*runIterator

func (h iteratorHeap) Len() int      { return len(h) }
func (h iteratorHeap) Swap(i, j int) { h[i], h[j] = h[j], h[i] }

func (h iteratorHeap) Less(i, j int) bool {
	return cmp.Or(bytes.Compare(h[i].key, h[j].key), h[i].age-h[j].age) < 0
}

func (h *iteratorHeap) Push(it any) { *h = append(*h, it.(*runIterator)) }

func (h *iteratorHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
