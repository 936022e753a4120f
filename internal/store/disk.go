package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// ErrNoRoom means that something was left undone because the disk is too full.
var ErrNoRoom = errors.New("the disk is too full")

func noRoom(need, free int64) error {
	const mb = 1 << 20
	return fmt.Errorf("%w: %d MB must be free, and %d MB are", ErrNoRoom, (need-1)/mb+1, free/mb)
}

const (
	// slack covers Badger's small files, and the rounding to blocks.
	slack = 256 << 10
	// The ballast has room to flush the rows, unless the disk is tiny.
	maxBallast   = 40 << 20
	ballastShare = 16
	// boundless is more than any disk holds, but safe to reckon with.
	boundless = 1 << 60
)

// A disk is the store's file system. Badger writes through memory mappings, so a
// write that finds no room ends the process. Each must therefore ask first.
//
// Another program may fill the disk at any time. The ballast is a file that only
// takes up space, and is given up then, so that the store can still delete, close
// and open.
type disk struct {
	dir         string
	ballastSize atomic.Int64
	ballast     atomic.Int64 // what the file takes now
	written     atomic.Int64 // since the last try to reclaim

	spending sync.Mutex // so that no two count on the same room
}

func openDisk(dir string) (*disk, error) {
	size, _, err := measureDisk(dir)
	d := &disk{dir: dir}
	d.ballastSize.Store(min(size/ballastShare, maxBallast))
	if info, err := os.Stat(d.ballastPath()); err == nil {
		d.ballast.Store(info.Size())
	}
	return d, err
}

func (d *disk) ballastPath() string { return filepath.Join(d.dir, ballastFile) }

// whenFree is spend, but spares the reckoning if far more is free than most.
func (d *disk) whenFree(most int64, need func() (int64, error), write func() error) error {
	if free, err := freeSpace(d.dir); err != nil {
		return err
	} else if free > most+2*usualCompaction {
		return write()
	}
	return d.spend(need, write)
}

// spend calls write if as many bytes are free as need returns, and otherwise
// returns ErrNoRoom.
func (d *disk) spend(need func() (int64, error), write func() error) error {
	d.spending.Lock()
	defer d.spending.Unlock()
	size, err := need()
	if err != nil {
		return err
	}
	size += slack
	free, err := d.steadyFree(size)
	if err != nil {
		return err
	}
	if free < size {
		return noRoom(size, free)
	}
	return write()
}

// steadyFree returns the free space. If a write of size bytes could lose a race for
// it, that is only once no one else seems to be taking it.
func (d *disk) steadyFree(size int64) (free int64, err error) {
	const tries, perByte = 20, 5 * time.Nanosecond
	watch := min(time.Millisecond+time.Duration(size)*perByte, 50*time.Millisecond)
	before := int64(boundless)
	for range tries {
		free, err = freeSpace(d.dir)
		if err != nil || free > 5*size+memTableSize || free > before-slack/4 {
			break
		}
		before = free
		time.Sleep(watch)
	}
	return free, err
}

// urgently calls fn, and if that finds no room, again without the ballast. Work
// that can wait does not, since a program that is still writing would get the room.
func (d *disk) urgently(fn func() error) error {
	err := fn()
	if errors.Is(err, ErrNoRoom) && d.ballast.Load() > 0 {
		d.dropBallast()
		return fn()
	}
	return err
}

func (d *disk) dropBallast() {
	d.ballast.Store(0)
	_ = os.Remove(d.ballastPath()) // a failure shows in the free space
}

// takeBallast makes the file, if it is not there and can be, and returns how many
// bytes that took.
func (d *disk) takeBallast() int64 {
	missing := d.missingBallast()
	if missing == 0 || !d.spending.TryLock() {
		return 0
	}
	defer d.spending.Unlock()
	f, err := os.OpenFile(d.ballastPath(), os.O_CREATE|os.O_WRONLY, privateFile)
	if err == nil {
		err = errors.Join(allocate(f, d.ballastSize.Load()), f.Close())
	}
	if err == nil {
		d.ballast.Store(d.ballastSize.Load())
		return missing
	}
	if d.dropBallast(); errors.Is(err, errors.ErrUnsupported) {
		d.ballastSize.Store(0)
	}
	return 0
}

func (d *disk) missingBallast() int64 { return max(d.ballastSize.Load()-d.ballast.Load(), 0) }

func freeSpace(path string) (int64, error) {
	_, free, err := measureDisk(path)
	return free, err
}

// measureDisk returns the size of the file system of path, and how much can be
// written to it, without what it keeps for root.
func measureDisk(path string) (size, free int64, err error) {
	var stat syscall.Statfs_t
	if err := syscall.Statfs(path, &stat); err != nil {
		return 0, 0, &fs.PathError{Op: "statfs", Path: path, Err: err}
	}
	if stat.Blocks == 0 { // it does not say
		return boundless, boundless, nil
	}
	unit := blockSize(&stat)
	size, free = int64(min(stat.Blocks, boundless/unit)*unit), int64(min(stat.Bavail, boundless/unit)*unit)
	if stat.Files > 0 {
		// Space is of no use without inodes, and a compaction that cannot create a
		// table goes on without its rows.
		const spareInodes, perInode = 8, 1 << 20
		free = min(free, max(int64(min(stat.Ffree, boundless/perInode))-spareInodes, 0)*perInode)
	}
	return size, free, nil
}

func sameDisk(a, b string) bool {
	var x, y syscall.Stat_t
	return syscall.Stat(a, &x) == nil && syscall.Stat(b, &y) == nil && x.Dev == y.Dev
}
