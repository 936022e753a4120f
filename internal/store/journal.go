package store

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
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
	spareWanted    chan struct{} // the open segment is half full
	spare          spare

	// writing is held until a write is synced. It guards writer, and changes to open.
	writing sync.Mutex
	writer  segmentWriter

	mu     sync.Mutex
	sealed []segment // oldest first
	open   segment
	// began and grew are when that got its first entry, and its last.
	began, grew time.Time
}

// When more than easyBacklog folds are waiting, writes are slowed. At maxBacklog they wait.
const (
	easyBacklog = 2
	maxBacklog  = 16
)

// openJournal finds the entries after folded, and refuses any sign that one has been lost.
// Those up to synced are known to have been there.
func openJournal(dir string, folded, synced Seq, disk *disk, buffers *buffers, log *slog.Logger) (*journal, error) {
	files, err := os.ReadDir(dir) // in order
	if err != nil {
		return nil, err
	}
	j := &journal{
		dir:            dir,
		disk:           disk,
		buffers:        buffers,
		segmentSealed:  make(chan struct{}, 1),
		segmentRemoved: make(chan struct{}, 1),
		spareWanted:    make(chan struct{}, 1),
		spare:          spare{path: filepath.Join(dir, spareFile)},
	}
	j.writer = segmentWriter{dir: dir, disk: disk, spare: &j.spare, log: log}
	last := folded
	for _, file := range files {
		if file.Name() == spareFile {
			_ = os.Remove(j.spare.path) // if it stays, making the next fails, and tries again
		}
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
	before := j.open
	if err := j.writer.write(before, e); err != nil {
		return fmt.Errorf("write journal entry %d: %w", e.seq, err)
	}
	j.mu.Lock()
	j.grew = time.Now()
	if before.entries() == 0 {
		j.began = j.grew
	}
	j.open.add(e)
	j.mu.Unlock()
	switch full := j.buffers.foldSize(); {
	case j.open.weight >= full:
		j.sealLocked()
	case j.open.weight >= full/2 && before.weight < full/2 && j.writer.direct != nil:
		signal(j.spareWanted)
	}
	return nil
}

// prepareSpare makes a file for the next segment, if the open one is going to be filled with direct
// writes before it is old, and the disk has plenty of room.
func (j *journal) prepareSpare() error {
	j.mu.Lock()
	open, age := j.open, time.Since(j.began)
	j.mu.Unlock()
	full := j.buffers.foldSize()
	if open.weight < full/2 || age > foldInterval/2 || open.size()/open.entries() > maxDirectEntry {
		return nil
	}
	length := open.size()*full/open.weight + maxDirectEntry
	if free, err := freeSpace(j.dir); err != nil || free < length+plenty {
		return err
	}
	return j.spare.prepare(length)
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
	j.writer.close()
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
