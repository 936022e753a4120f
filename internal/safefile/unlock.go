package safefile

import (
	"errors"
	"os"
	"syscall"
)

// Unlock releases the flock on f, and closes it. To close it is not enough: a child that the
// process has just forked shares the lock until it runs its program.
func Unlock(f *os.File) error {
	return errors.Join(syscall.Flock(int(f.Fd()), syscall.LOCK_UN), f.Close())
}
