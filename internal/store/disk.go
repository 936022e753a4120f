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

// isShortage reports whether something was left undone for want of room or of descriptors,
// and may be tried again.
func isShortage(err error) bool {
	return errors.Is(err, ErrNoRoom) || errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

func unlessShortage(err error) error {
	if isShortage(err) {
		return nil
	}
	return err
}

func noRoom(need, free int64) error {
	const mb = 1 << 20
	return fmt.Errorf("%w: %d MB must be free, and %d MB are", ErrNoRoom, (need-1)/mb+1, free/mb)
}

const (
	// slack covers Badger's small files, and the rounding to blocks.
	slack = 256 << 10
	// The ballast has room for a fold, unless the disk is tiny.
	maxBallast   = 40 << 20
	ballastShare = 16
	// With plenty to spare, no write need fear a race for room.
	plenty = 512 << 20
	// unlimited is more than any disk holds, but safe to reckon with.
	unlimited = 1 << 60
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
	// For the runs that are being written: what their next tables will take, and what their
	// finished ones do.
	claimed, unlisted atomic.Int64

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

// whenFree calls write if size bytes are free, and otherwise returns ErrNoRoom.
func (d *disk) whenFree(size int64, write func() error) error {
	if free, err := freeSpace(d.dir); err != nil {
		return err
	} else if free > size+plenty {
		return write()
	}
	d.spending.Lock()
	defer d.spending.Unlock()
	size += slack + d.claimed.Load()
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
	const tries, perByte, safeLead = 20, 5 * time.Nanosecond, 16 << 20
	watch := min(time.Millisecond+time.Duration(size)*perByte, 50*time.Millisecond)
	before := int64(unlimited)
	for range tries {
		free, err = freeSpace(d.dir)
		if err != nil || free > 5*size+safeLead || free > before-slack/4 {
			break
		}
		before = free
		time.Sleep(watch)
	}
	return free, err
}

// withBallast calls fn, and if that finds no room, gives up the ballast and calls it again. Work
// that can wait does not, since a program that is still writing would get the room.
func (d *disk) withBallast(fn func() error) error {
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
		err = errors.Join(allocate(f, 0, d.ballastSize.Load()), f.Close())
	}
	if err == nil {
		d.ballast.Store(d.ballastSize.Load())
		return missing
	}
	d.dropBallast()
	if errors.Is(err, errors.ErrUnsupported) {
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
		return unlimited, unlimited, nil
	}
	unit := blockSize(&stat)
	size, free = int64(min(stat.Blocks, unlimited/unit)*unit), int64(min(stat.Bavail, unlimited/unit)*unit)
	if stat.Files > 0 {
		// Space is of no use without inodes.
		const spareInodes, perInode = 8, 1 << 20
		free = min(free, max(int64(min(stat.Ffree, unlimited/perInode))-spareInodes, 0)*perInode)
	}
	return size, free, nil
}

// spaceTaken adds up the blocks of the files in dir.
func spaceTaken(dir string) (size int64, err error) {
	const blockSize = 512
	files, err := os.ReadDir(dir)
	for _, file := range files {
		if info, statErr := file.Info(); statErr == nil {
			size += info.Sys().(*syscall.Stat_t).Blocks * blockSize
		} else if !errors.Is(statErr, fs.ErrNotExist) {
			err = statErr
		}
	}
	return size, err
}

func sameDisk(a, b string) bool {
	var x, y syscall.Stat_t
	return syscall.Stat(a, &x) == nil && syscall.Stat(b, &y) == nil && x.Dev == y.Dev
}
