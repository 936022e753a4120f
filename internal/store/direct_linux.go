package store

import (
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// openForDirectWrites returns a file whose writes are direct and synchronous, and the unit of
// their offsets and lengths.
func openForDirectWrites(path string) (f *os.File, block int64, err error) {
	if block, err = directBlock(path); err != nil {
		return nil, 0, err
	}
	f, err = os.OpenFile(path, os.O_WRONLY|unix.O_DIRECT|unix.O_DSYNC, 0)
	if errors.Is(err, unix.EINVAL) {
		err = fmt.Errorf("%w: %w", errDirectRefused, err)
	}
	return f, block, err
}

// directBlock asks the file system for the unit. A drive's sector may be less than a block, but
// a write of less than a block is slower.
func directBlock(path string) (int64, error) {
	var fs syscall.Statfs_t
	if err := syscall.Statfs(path, &fs); err != nil {
		return 0, &os.PathError{Op: "statfs", Path: path, Err: err}
	}
	block := int64(min(blockSize(&fs), maxBlock))
	var stat unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_DIOALIGN, &stat) == nil && stat.Mask&unix.STATX_DIOALIGN != 0 {
		if stat.Dio_offset_align == 0 || max(stat.Dio_offset_align, stat.Dio_mem_align) > maxBlock {
			return 0, errDirectRefused
		}
		return max(block, int64(stat.Dio_offset_align)), nil
	}
	// Before Linux 6.1 none says. Others than these may take the flag and gain nothing, as tmpfs does.
	if fs.Type != unix.EXT4_SUPER_MAGIC && fs.Type != unix.XFS_SUPER_MAGIC {
		return 0, errDirectRefused
	}
	return block, nil
}

// writeAllAt writes some buffers with one system call.
func writeAllAt(f *os.File, at int64, buffers ...[]byte) error {
	size := 0
	for _, b := range buffers {
		size += len(b)
	}
	for {
		n, err := unix.Pwritev(int(f.Fd()), buffers, at)
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err == nil && n == size:
			return nil
		case err == nil:
			err = io.ErrShortWrite
		}
		return &os.PathError{Op: "pwritev", Path: f.Name(), Err: err}
	}
}
