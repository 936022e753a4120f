package store

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/moonsett/moonsett/internal/safefile"
)

// The journal is the write-ahead log. It holds numbered entries until they are folded. The
// committer writes to the open segment, which is sealed once it is full or old. The fold loop folds
// that whole, and removes it.
//
// It is not kept in Badger, whose synced write took several times as long: that passes
// through two more goroutines, and dirties a mapping in which each page is a new block.
type journal struct {
	dir            string
	disk           *disk
	buffers        *buffers
	segmentSealed  chan struct{} // a segment is sealed
	segmentRemoved chan struct{} // a segment has gone

	// writing is held until a write is synced. It guards these, and changes to open.
	writing sync.Mutex
	file    *os.File // nil until the open segment's first entry
	length  int64    // of the file
	buf     []byte

	mu     sync.Mutex
	sealed []segment // oldest first
	open   segment
	// began and grew are when that got its first entry, and its last.
	began, grew time.Time
}

const (
	// preallocation is how many zeros are written ahead of short entries. A sync then has only data to
	// write. Were the file to grow each time, it would take about half as long again.
	preallocation = 256 << 10
	// shortEntry is the size up to which that gains more than it costs.
	shortEntry = 16 << 10

	// When more than easyBacklog folds are waiting, writes are slowed. At maxBacklog they wait.
	easyBacklog = 2
	maxBacklog  = 16
)

// zeros is small, since Linux caches a large write as one page, and each sync would go over all of it.
var zeros [16 << 10]byte

// openJournal finds the entries after folded, and refuses any sign that one has been lost.
// Those up to synced are known to have been there.
func openJournal(dir string, folded, synced Seq, disk *disk, buffers *buffers) (*journal, error) {
	files, err := os.ReadDir(dir) // in order
	if err != nil {
		return nil, err
	}
	j := &journal{dir: dir, disk: disk, buffers: buffers, segmentSealed: make(chan struct{}, 1), segmentRemoved: make(chan struct{}, 1)}
	last := folded
	for _, file := range files {
		first, ok := segmentNumber(file.Name())
		if !ok {
			continue
		} else if first > last+1 || first > folded && first <= last {
			return nil, errEntryMissing(last + 1)
		}
		s := segment{first: first, last: first - 1}
		if first > folded { // or else a crash came before it was removed
			if s, err = recoverSegment(dir, first); err != nil {
				return nil, err
			}
		}
		j.sealed, last = append(j.sealed, s), max(last, s.last)
	}
	if last < synced {
		return nil, errJournalEnds(synced)
	}
	j.open = segment{first: last + 1, last: last}
	return j, nil
}

// recoverSegment syncs a segment before it counts its entries, since a kill may have come
// between the last one's write and its sync.
func recoverSegment(dir string, first Seq) (segment, error) {
	s := segment{first: first, last: first - 1}
	if err := safefile.Sync(segmentPath(dir, first)); err != nil {
		return s, err
	}
	err := readSegment(dir, first, func(entries []entry) error {
		for _, e := range entries {
			s.add(e)
		}
		return nil
	})
	return s, err
}

// write returns once e is synced. After a shortage it may be tried again.
func (j *journal) write(e entry) error {
	j.writing.Lock()
	defer j.writing.Unlock()
	start := j.open.size()
	end := start + entryHeaderSize + e.changes.size()
	var err error
	if end <= j.length {
		err = j.put(e, start)
	} else {
		err = j.disk.withBallast(func() error { return j.extend(e, start, end) })
	}
	if err == nil {
		err = syncData(j.file)
	}
	if err != nil {
		return fmt.Errorf("write journal entry %d: %w", e.seq, err)
	}
	j.mu.Lock()
	j.grew = time.Now()
	if start == 0 {
		j.began = j.grew
	}
	j.open.add(e)
	j.mu.Unlock()
	if j.open.weight >= j.buffers.foldSize() {
		j.sealLocked()
	}
	return nil
}

func (j *journal) put(e entry, at int64) error {
	rest := e.changes
	j.buf = appendEntryHeader(j.buf[:0], e)
	if len(rest[0]) <= partSize {
		j.buf, rest = append(j.buf, rest[0]...), rest[1:]
	}
	_, err := j.file.WriteAt(j.buf, at)
	for at += int64(len(j.buf)); len(rest) > 0 && err == nil; rest = rest[1:] {
		_, err = j.file.WriteAt(rest[0], at)
		at += int64(len(rest[0]))
	}
	return err
}

// extend writes an entry that makes the file grow, and preallocates room after it.
func (j *journal) extend(e entry, start, end int64) error {
	length := end
	if end-start <= shortEntry {
		// The preallocation grows with the segment, so that a lone write does not pay for it.
		length += min(start, preallocation)
	}
	size := length - j.length
	err := j.disk.whenFree(size, func() error {
		if j.file == nil {
			if err := j.create(); err != nil {
				return err
			}
		}
		return orNoRoom(j.put(e, start))
	})
	if err != nil {
		return err
	}
	// The entry is whole, so a preallocation that ends early is no failure.
	for j.length = end; j.length < length && err == nil; {
		var n int
		n, err = j.file.WriteAt(zeros[:min(int64(len(zeros)), length-j.length)], j.length)
		j.length += int64(n)
	}
	j.disk.written.Add(size)
	return nil
}

// orNoRoom turns a write's ENOSPC into ErrNoRoom, so that the write is tried again. It is not for a
// sync, which must never be tried again.
func orNoRoom(err error) error {
	if errors.Is(err, syscall.ENOSPC) {
		return fmt.Errorf("%w: %w", ErrNoRoom, err)
	}
	return err
}

func (j *journal) create() error {
	f, err := os.OpenFile(segmentPath(j.dir, j.open.first), os.O_CREATE|os.O_TRUNC|os.O_WRONLY, privateFile)
	if err != nil {
		return orNoRoom(err)
	}
	if err := safefile.Sync(j.dir); err != nil {
		return errors.Join(err, f.Close())
	}
	j.file = f
	return nil
}

// seal ends the open segment, if it has any entry.
func (j *journal) seal() {
	j.writing.Lock()
	defer j.writing.Unlock()
	if j.open.entries() > 0 {
		j.sealLocked()
	}
}

func (j *journal) sealLocked() {
	j.close()
	j.mu.Lock()
	defer j.mu.Unlock()
	j.sealed, j.open = append(j.sealed, j.open), segment{first: j.open.last + 1, last: j.open.last}
	signal(j.segmentSealed)
}

func (j *journal) sealedCount() int {
	j.mu.Lock()
	defer j.mu.Unlock()
	return len(j.sealed)
}

// oldest returns the first sealed segment, if there is one.
func (j *journal) oldest() (s segment, ok bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.sealed) == 0 {
		return s, false
	}
	return j.sealed[0], true
}

// read passes the entries of a sealed segment to use.
func (j *journal) read(s segment, use func([]entry) error) error {
	return readSegment(j.dir, s.first, func(entries []entry) error {
		if int64(len(entries)) < s.entries() {
			return errJournalEnds(s.last)
		}
		return use(entries[:s.entries()])
	})
}

// removeOldest forgets the first sealed segment, even if its file cannot be removed.
func (j *journal) removeOldest() error {
	j.mu.Lock()
	first := j.sealed[0].first
	if j.sealed = slices.Delete(j.sealed, 0, 1); len(j.sealed) > 0 {
		signal(j.segmentSealed)
	}
	j.mu.Unlock()
	signal(j.segmentRemoved)
	return os.Remove(segmentPath(j.dir, first))
}

// due reports whether the open segment should not wait for more entries.
func (j *journal) due() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	quiet := j.open.weight >= minQuietFold && time.Since(j.grew) >= foldQuiet
	return quiet || time.Since(j.began) >= foldInterval
}

// backlog returns how many folds' worth waits behind the segment that is being folded. That
// one does not count, so that a huge commit holds up no other.
func (j *journal) backlog() float64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	weight := j.open.weight
	for _, s := range j.sealed[min(len(j.sealed), 1):] {
		weight += s.weight
	}
	return float64(weight) / float64(j.buffers.foldSize())
}

// full reports whether the committer must wait for the fold loop.
func (j *journal) full() bool { return j.backlog() >= maxBacklog }

// delay returns how long to hold back an entry, so that writers slow down to the fold loop's
// pace by degrees, and need never stop for it.
func (j *journal) delay(e entry) time.Duration {
	const longest = 400 * time.Millisecond
	excess := j.backlog() - easyBacklog
	if excess <= 0 {
		return 0
	}
	nanosPerByte := excess * excess
	return min(time.Duration(nanosPerByte*float64(e.weight())), longest)
}

// close closes the open segment's file, if it has one.
func (j *journal) close() {
	if j.file != nil {
		_ = j.file.Close() // all that counts is synced
	}
	j.file, j.length = nil, 0
}
