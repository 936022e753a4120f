package store

import (
	"errors"
	"os"
	"syscall"
)

// On Linux, fdatasync also covers what was written through a mapping of the file.
const syncsOwnLog = true

func syncMapped(f *os.File) error {
	for {
		if err := syscall.Fdatasync(int(f.Fd())); !errors.Is(err, syscall.EINTR) {
			return os.NewSyscallError("fdatasync", err)
		}
	}
}
