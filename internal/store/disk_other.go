//go:build !linux

package store

import (
	"errors"
	"os"
	"syscall"
)

func mapAhead(os.FileInfo) int { return 0 }

func allocate(*os.File, int64, int64) error { return errors.ErrUnsupported }

func blockSize(stat *syscall.Statfs_t) uint64 { return uint64(max(stat.Bsize, 1)) }

func syncData(f *os.File) error { return f.Sync() }
