package testbed

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"syscall"
	"unsafe"
)

// deviceOf returns the device that holds a file, as major:minor.
func deviceOf(f *os.File) (string, error) {
	var stat syscall.Stat_t
	err := syscall.Fstat(int(f.Fd()), &stat)
	return fmt.Sprintf("%d:%d", stat.Dev>>8&0xfff, stat.Dev&0xff|stat.Dev>>12&0xfff00), err
}

// shutDown stops the whole ext4 that holds a file, which then writes neither data nor
// its journal. The caller must have made sure which one that is.
func shutDown(f *os.File) error {
	const ext4IocShutdown, noLogFlush = 0x8004587d, 2
	flags := uint32(noLogFlush)
	if _, _, errno := syscall.Syscall(syscall.SYS_IOCTL, f.Fd(), ext4IocShutdown, uintptr(unsafe.Pointer(&flags))); errno != 0 {
		return fmt.Errorf("shut down %s: %w", f.Name(), errno)
	}
	return nil
}

// writeSomePages writes out about half of a file, in runs of random length.
func writeSomePages(path string, rng *rand.Rand) error {
	const page, writeAndWait = 4096, 7
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	info, err := f.Stat()
	for at := int64(0); err == nil && at < info.Size(); {
		length := int64(page) << rng.IntN(7)
		if rng.IntN(2) == 0 {
			err = syscall.SyncFileRange(int(f.Fd()), at, length, writeAndWait)
		}
		at += length
	}
	return errors.Join(err, f.Close())
}
