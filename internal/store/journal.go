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

// The journal holds numbered entries until they are folded. The committer writes to the
// open segment. The folder seals that, folds it whole, and removes it.
//
// It is not kept in Badger, whose synced write took several times as long: that passes
// through two more goroutines, and dirties a mapping in which each page is a new block.
type journal struct {
	dir  string
	disk *disk
	ripe chan struct{} // foldSize is waiting
	room chan struct{} // the open segment has been sealed

	// sealed is owned by the folder. The oldest comes first.
	sealed []segment

	// writing is held until a write is synced. It guards these, and changes to open.
	writing sync.Mutex
	file    *os.File // nil until the open segment's first entry
	length  int64    // of the file
	buf     []byte

	mu   sync.Mutex
	open segment
	// began and grew are when that got its first entry, and its last.
	began, grew time.Time
}

const (
	// runway is how many zeros are written ahead of short entries. A sync then has only data to
	// write. Were the file to grow each time, it would take about half as long again.
	runway = 256 << 10
	// shortEntry is the size up to which that gains more than it costs.
	shortEntry = 16 << 10
)

// zeros is small, since Linux caches a large write as one page, and each sync would go over all of it.
var zeros [16 << 10]byte

// openJournal finds the entries after folded, and refuses any sign that one has been lost.
// Those up to synced are known to have been there.
func openJournal(dir string, folded, synced Seq, disk *disk) (*journal, error) {
	if err := os.MkdirAll(dir, privateDir); err != nil {
		return nil, err
	}
	files, err := os.ReadDir(dir) // in order
	if err != nil {
		return nil, err
	}
	j := &journal{dir: dir, disk: disk, ripe: make(chan struct{}, 1), room: make(chan struct{}, 1)}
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
			err = readSegment(dir, first, func(entries []entry) error {
				for _, e := range entries {
					s.add(e)
				}
				return nil
			})
		}
		if err != nil {
			return nil, err
		}
		j.sealed, last = append(j.sealed, s), max(last, s.last)
	}
	if last < synced {
		return nil, errJournalEnds(synced)
	}
	j.open = segment{first: last + 1, last: last}
	return j, nil
}

// write returns once e is synced. If that is with ErrNoRoom, it may be tried again.
func (j *journal) write(e entry) error {
	j.writing.Lock()
	defer j.writing.Unlock()
	start := j.open.size()
	end := start + entryHeaderSize + int64(len(e.changes))
	var err error
	if end <= j.length {
		err = j.put(e, start)
	} else {
		err = j.disk.urgently(func() error { return j.extend(e, start, end) })
	}
	if err == nil {
		err = syncData(j.file)
	}
	if err != nil {
		return fmt.Errorf("write journal entry %d: %w", e.seq, err)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.grew = time.Now(); start == 0 {
		j.began = j.grew
	}
	if j.open.add(e); j.open.weight() >= foldSize {
		signal(j.ripe)
	}
	return nil
}

func (j *journal) put(e entry, at int64) error {
	rest := e.changes
	if j.buf = appendEntryHeader(j.buf[:0], e); len(rest) <= runway {
		j.buf, rest = append(j.buf, rest...), nil
	}
	_, err := j.file.WriteAt(j.buf, at)
	if err == nil {
		_, err = j.file.WriteAt(rest, at+int64(len(j.buf)))
	}
	return err
}

// extend is put for an entry that makes the file grow.
func (j *journal) extend(e entry, start, end int64) error {
	length := end
	if len(e.changes) <= shortEntry {
		// The runway grows with the segment, so that a lone write does not pay for it.
		length += min(start, runway)
	}
	size := length - j.length
	err := j.disk.whenFree(size, func() (int64, error) { return size, nil }, func() error {
		if j.file == nil {
			if err := j.create(); err != nil {
				return err
			}
		}
		return j.put(e, start)
	})
	if errors.Is(err, syscall.ENOSPC) { // another program was quicker
		return noRoom(size+slack, 0)
	} else if err != nil {
		return err
	}
	// The entry is whole, so a runway that ends early is no failure.
	for j.length = end; j.length < length && err == nil; {
		var n int
		n, err = j.file.WriteAt(zeros[:min(int64(len(zeros)), length-j.length)], j.length)
		j.length += int64(n)
	}
	j.disk.written.Add(size)
	return nil
}

func (j *journal) create() error {
	f, err := os.OpenFile(segmentPath(j.dir, j.open.first), os.O_CREATE|os.O_TRUNC|os.O_WRONLY, privateFile)
	if err != nil {
		return err
	}
	if err := safefile.Sync(j.dir); err != nil {
		return errors.Join(err, f.Close())
	}
	j.file = f
	return nil
}

// seal ends the open segment, if it has any entry.
func (j *journal) seal() error {
	j.writing.Lock()
	defer j.writing.Unlock()
	if j.open.entries() == 0 {
		return nil
	}
	j.mu.Lock()
	j.sealed, j.open = append(j.sealed, j.open), segment{first: j.open.last + 1, last: j.open.last}
	j.mu.Unlock()
	signal(j.room)
	return j.close()
}

// consume passes the entries of the oldest sealed segment to fold, and then removes it.
func (j *journal) consume(fold func([]entry) error) error {
	s := j.sealed[0]
	if s.entries() > 0 {
		err := readSegment(j.dir, s.first, func(entries []entry) error {
			if int64(len(entries)) < s.entries() {
				return errJournalEnds(s.last)
			}
			return fold(entries[:s.entries()])
		})
		if err != nil {
			return err
		}
	}
	j.sealed = slices.Delete(j.sealed, 0, 1)
	return os.Remove(segmentPath(j.dir, s.first))
}

// due reports whether a fold should not wait for more entries.
func (j *journal) due() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return time.Since(j.grew) >= foldQuiet || time.Since(j.began) >= foldInterval
}

// full reports whether the committer must wait for the folder.
func (j *journal) full() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.open.weight() >= maxBacklog
}

// close closes the open segment's file, if it has one.
func (j *journal) close() error {
	f := j.file
	if j.file, j.length = nil, 0; f == nil {
		return nil
	}
	return f.Close()
}
