package store

import (
	"errors"
	"os"
	"syscall"
)

// mapAhead returns the flag that maps all pages of a file at once, which is cheaper than a fault
// for every few. It is not for a file with holes, which that would fill in memory.
func mapAhead(info os.FileInfo) int {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok && stat.Blocks*512 >= info.Size() {
		return syscall.MAP_POPULATE
	}
	return 0
}

// allocate gives a range of f its blocks, without the cost of writing them.
func allocate(f *os.File, at, size int64) error {
	for {
		if err := syscall.Fallocate(int(f.Fd()), 0, at, size); !errors.Is(err, syscall.EINTR) {
			return os.NewSyscallError("fallocate", err)
		}
	}
}

// blockSize returns the unit of the counts. Bsize is only the best size for a write.
func blockSize(stat *syscall.Statfs_t) uint64 { return uint64(max(stat.Frsize, 1)) }

// syncData makes a file's data durable with fdatasync, which leaves out its times.
func syncData(f *os.File) error {
	for {
		if err := syscall.Fdatasync(int(f.Fd())); !errors.Is(err, syscall.EINTR) {
			return os.NewSyscallError("fdatasync", err)
		}
	}
}
