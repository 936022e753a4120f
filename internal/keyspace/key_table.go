package keyspace

import (
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"unsafe"
)

// A keyTable holds the records of one slot, by open addressing. A search reads one cell or a few
// neighbours, and then the record. The zero value is empty.
//
// It is guarded by the slot's lock, but for shared and peek. For their sake, all that they read is
// written atomically.
type keyTable struct {
	first atomic.Pointer[keyCell] // of size cells, which are at most 3/4 full
	size  atomic.Uint32
	count uint32
}

// A keyCell is free if held is nil.
type keyCell struct {
	held *record
	hash uint32
	due  uint32 // the dueSecond of its expiry time, so that a search for deadlines reads few records
}

func (c *keyCell) set(to keyCell) {
	atomic.StorePointer((*unsafe.Pointer)(unsafe.Pointer(&c.held)), unsafe.Pointer(to.held))
	if c.hash != to.hash {
		atomic.StoreUint32(&c.hash, to.hash)
	}
	c.due = to.due
}

// peek needs no lock. The record and the hash may be those of different keys.
func (c *keyCell) peek() (held *record, hash uint32) {
	return (*record)(atomic.LoadPointer((*unsafe.Pointer)(unsafe.Pointer(&c.held)))), atomic.LoadUint32(&c.hash)
}

// minKeyCells fill one cache line.
const minKeyCells = 4

func (t *keyTable) len() int { return int(t.count) }

func (t *keyTable) cells() []keyCell { return unsafe.Slice(t.first.Load(), t.size.Load()) }

// shared returns the cells to one who holds no lock, or none while they are being replaced.
func (t *keyTable) shared() []keyCell {
	first, size := t.first.Load(), t.size.Load()
	if first == nil || first != t.first.Load() {
		return nil
	}
	return unsafe.Slice(first, size)
}

// search returns the position of key's cell, or else of the free one that would take it. There
// must be cells.
func search(cells []keyCell, key string, hash uint32) int {
	l := layout(len(cells))
	for i := l.home(hash); ; i = l.next(i) {
		if c := &cells[i]; c.held == nil || c.hash == hash && c.held.key() == key {
			return i
		}
	}
}

// get returns the record of key, or nil.
func (t *keyTable) get(key string, hash uint32) *record {
	if t.count == 0 {
		return nil
	}
	cells := t.cells()
	return cells[search(cells, key, hash)].held
}

// put adds a record, and returns the one that its key had, or nil.
func (t *keyTable) put(held *record, hash uint32) (old *record) {
	if t.count == 0 {
		t.reserve(1)
	}
	cells := t.cells()
	c := &cells[search(cells, held.key(), hash)]
	old = c.held
	c.set(keyCell{held, hash, dueSecond(held.expiry())})
	if old == nil {
		t.count++
		if 4*t.len() > 3*len(cells) {
			t.resize(len(cells) + max(len(cells)/2, minKeyCells))
		}
	}
	return old
}

// remove removes the record of key and returns it, or nil.
func (t *keyTable) remove(key string, hash uint32) (old *record) {
	if t.count == 0 {
		return nil
	}
	cells := t.cells()
	l, hole := layout(len(cells)), search(cells, key, hash)
	if old = cells[hole].held; old == nil {
		return nil
	}
	// Move back each later cell whose search would have to cross the hole.
	for i := l.next(hole); cells[i].held != nil; i = l.next(i) {
		if l.crosses(cells[i].hash, i, hole) {
			cells[hole].set(cells[i])
			hole = i
		}
	}
	cells[hole].set(keyCell{hash: cells[hole].hash})
	t.count--
	if 8*t.len() < len(cells) && len(cells) > 2*minKeyCells {
		t.resize(max(len(cells)/3, minKeyCells))
	}
	return old
}

// reserve makes room for so many keys in all.
func (t *keyTable) reserve(keys int) {
	if 4*keys > 3*len(t.cells()) {
		t.resize(max(keys+keys/3+1, minKeyCells))
	}
}

// resize moves the records to at least so many cells: as many as their allocation has room for.
func (t *keyTable) resize(size int) {
	cells := slices.Grow([]keyCell(nil), size)
	cells = cells[:cap(cells)]
	l := layout(len(cells))
	for _, c := range t.cells() {
		if c.held == nil {
			continue
		}
		i := l.home(c.hash)
		for cells[i].held != nil {
			i = l.next(i)
		}
		cells[i] = c
	}
	t.first.Store(nil) // so that shared never pairs the old cells with the new size
	t.size.Store(uint32(len(cells)))
	t.first.Store(&cells[0])
}

// all yields every record. The table must not change meanwhile.
func (t *keyTable) all(yield func(*record) bool) { t.allFrom(0, yield) }

// allFrom yields every record, starting at a cell.
func (t *keyTable) allFrom(i int, yield func(*record) bool) {
	cells := t.cells()
	for range cells {
		if cells[i].held != nil && !yield(cells[i].held) {
			return
		}
		i = layout(len(cells)).next(i)
	}
}

// some yields every record. Where it starts depends on their number, so a caller that keeps
// deleting the first few does not have to pass ever more free cells.
func (t *keyTable) some(yield func(*record) bool) {
	t.allFrom(layout(t.size.Load()).homeOfRange(t.len()), yield)
}

// random returns any record, each as likely as another. There must be one.
func (t *keyTable) random() *record {
	for cells := t.cells(); ; {
		if held := cells[rand.IntN(len(cells))].held; held != nil {
			return held
		}
	}
}

// scan visits about count records, starting at cursor, and returns the cursor to go on from, or
// zero at the end. A key that stays in the table from the first call to the last is visited at
// least once. visit must not change t.
func (t *keyTable) scan(cursor uint32, count int, visit func(*record)) uint32 {
	cells := t.cells()
	l := layout(len(cells))
	for r := l.rangeOf(cursor); r < len(cells); r++ {
		if count <= 0 && t.len() > maxScannedWhole {
			return l.firstHash(r)
		}
		for i := l.homeOfRange(r); cells[i].held != nil; i = l.next(i) {
			if l.rangeOf(cells[i].hash) == r {
				visit(cells[i].held)
				count--
			}
		}
	}
	return 0
}

// maxScannedWhole is the most keys that a scan visits whatever its count.
const maxScannedWhole = 16
