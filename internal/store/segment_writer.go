package store

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/moonsett/moonsett/internal/safefile"
)

// A segmentWriter adds entries to the file of the open segment, and syncs them. It has two ways,
// which leave the same bytes. A direct write is one system call, which bypasses the page cache
// and returns once the entry is durable. A buffered write is followed by a sync. That is for
// long entries, and for file systems that have no direct writes.
//
// Either way the file has zeros ahead of its entries, so that a sync has only data to write.
// Were the file to grow each time, a sync would take up to twice as long.
//
// It is owned by the holder of the journal's lock writing.
type segmentWriter struct {
	dir      string
	disk     *disk
	spare    *spare
	log      *slog.Logger
	buffered atomic.Bool // by choice, or since the file system has refused

	file   *os.File    // nil until the segment's first entry
	direct *directFile // the same file, or nil
	length int64       // how much of the file has been written
	buf    []byte
}

const (
	// preallocation is how many zeros are written ahead of short entries.
	preallocation = 256 << 10
	// shortEntry is the size up to which buffered zeros gain more than they cost.
	shortEntry = 16 << 10
	// zerosAtOnce is small, since Linux caches a large write as one page, and each sync would go over all of it.
	zerosAtOnce = 16 << 10
)

// write adds e to s, and returns once it is synced. After a shortage it may be tried again.
func (w *segmentWriter) write(s segment, e entry) error {
	if w.file == nil {
		if err := w.withRoom(e.size(), func() error { return w.create(s.first) }); err != nil {
			return err
		}
	}
	if w.direct != nil && e.size() <= maxDirectEntry {
		err := w.writeDirect(e, s.size())
		if !errors.Is(err, errDirectRefused) {
			return err
		}
		w.giveUpDirect(err)
	}
	err := w.writeBuffered(e, s.size())
	if err == nil && w.direct != nil {
		w.direct.skip(e)
	}
	return err
}

// withRoom calls fn if size bytes are free, or are once the ballast is gone.
func (w *segmentWriter) withRoom(size int64, fn func() error) error {
	return w.disk.withBallast(func() error { return w.disk.whenFree(size, fn) })
}

func (w *segmentWriter) create(first Seq) error {
	path, flags := segmentPath(w.dir, first), os.O_WRONLY
	length := w.spare.moveTo(path)
	if length == 0 {
		flags |= os.O_CREATE | os.O_TRUNC
	}
	f, err := os.OpenFile(path, flags, privateFile)
	if err != nil {
		return orNoRoom(err)
	}
	if err := safefile.Sync(w.dir); err != nil {
		return errors.Join(err, f.Close())
	}
	w.file, w.length = f, length
	if w.buffered.Load() {
		return nil
	}
	// After any other failure, only this segment goes without.
	if w.direct, err = openDirect(path); errors.Is(err, errDirectRefused) {
		w.giveUpDirect(err)
	}
	return nil
}

func (w *segmentWriter) giveUpDirect(cause error) {
	w.log.Info("the journal is written through the page cache", "cause", cause)
	w.buffered.Store(true)
	w.closeDirect()
}

func (w *segmentWriter) writeDirect(e entry, start int64) error {
	end := w.direct.roundUp(start + e.size())
	if end <= w.length {
		return w.direct.write(e, 0)
	}
	// The zeros grow with the segment, so that a lone write does not pay for them. They
	// last for some entries, but give way if room is short.
	const entries = 16
	ahead := w.direct.roundUp(min(start, max(preallocation, entries*e.size()), maxZeros))
	err := w.disk.whenFree(end+ahead-w.length, func() error { return w.allocate(end + ahead) })
	if errors.Is(err, ErrNoRoom) {
		ahead = 0
		err = w.withRoom(end-w.length, func() error { return w.allocate(end) })
	}
	if err == nil {
		err = w.direct.write(e, ahead)
	}
	if err == nil {
		w.disk.written.Add(end + ahead - w.length)
		w.length = end + ahead
	}
	return err
}

// allocate gives the file its blocks up to a length. That can be tried again if the disk is
// full, whereas a direct write that fails is a failed sync.
func (w *segmentWriter) allocate(length int64) error {
	err := allocate(w.file, w.length, length-w.length)
	if errors.Is(err, errors.ErrUnsupported) {
		return fmt.Errorf("%w: %w", errDirectRefused, err)
	}
	return orNoRoom(err)
}

func (w *segmentWriter) writeBuffered(e entry, start int64) (err error) {
	if start+e.size() <= w.length {
		err = w.put(e, start)
	} else {
		err = w.extend(e, start)
	}
	if err != nil {
		return err
	}
	return syncData(w.file)
}

func (w *segmentWriter) put(e entry, at int64) error {
	rest := e.changes
	w.buf = appendEntryHeader(w.buf[:0], e)
	if len(rest[0]) <= partSize {
		w.buf, rest = append(w.buf, rest[0]...), rest[1:]
	}
	_, err := w.file.WriteAt(w.buf, at)
	for at += int64(len(w.buf)); len(rest) > 0 && err == nil; rest = rest[1:] {
		_, err = w.file.WriteAt(rest[0], at)
		at += int64(len(rest[0]))
	}
	return err
}

// extend writes an entry that makes the file grow, and preallocates room after it.
func (w *segmentWriter) extend(e entry, start int64) error {
	end := start + e.size()
	length := end
	if e.size() <= shortEntry {
		// The preallocation grows with the segment, so that a lone write does not pay for it.
		length += min(start, preallocation)
	}
	size := length - w.length
	err := w.withRoom(size, func() error { return orNoRoom(w.put(e, start)) })
	if err != nil {
		return err
	}
	// The entry is whole, so a preallocation that ends early is no failure.
	for w.length = end; w.length < length && err == nil; {
		var n int
		n, err = w.file.WriteAt(zeros[:min(zerosAtOnce, length-w.length)], w.length)
		w.length += int64(n)
	}
	w.disk.written.Add(size)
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

// close ends the segment's file, if it has one.
func (w *segmentWriter) close() {
	w.closeDirect()
	if w.file != nil {
		_ = w.file.Close() // all that counts is synced
	}
	w.file, w.length = nil, 0
}

func (w *segmentWriter) closeDirect() {
	if w.direct != nil {
		_ = w.direct.file.Close() // each write was synced
	}
	w.direct = nil
}
