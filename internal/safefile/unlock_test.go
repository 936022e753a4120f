package safefile

import (
	"os"
	"syscall"
	"testing"
)

func TestUnlockFreesALockThatAChildShares(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	lock := func() *os.File {
		f, err := os.Open(dir)
		if err == nil {
			err = syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		}
		if err != nil {
			t.Fatal(err)
		}
		return f
	}
	first := lock()
	inherited, err := syscall.Dup(int(first.Fd()))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = syscall.Close(inherited) }() // it was never read
	if err := Unlock(first); err != nil {
		t.Fatal(err)
	}
	if err := Unlock(lock()); err != nil {
		t.Fatal(err)
	}
}
