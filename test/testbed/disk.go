package testbed

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

// A Disk is a small file system that lasts until the test ends. It is mounted in a
// namespace of its own, so that nothing is left behind even if the test is killed.
type Disk struct {
	// Dir is where the test and its servers find it.
	Dir string

	t testing.TB
}

// NewDisk mounts a tmpfs of size bytes. It skips the test where that is not
// allowed, but fails it under CI.
func NewDisk(t testing.TB, size int64) *Disk {
	t.Helper()
	Require(t, "unshare")
	const script = `mount -t tmpfs -o size="$1" tmpfs "$2" && echo mounted && exec sleep infinity`
	dir := t.TempDir()
	holder, err := Spawn(dir, "unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", fmt.Sprint(size), dir)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(holder.Kill)
	if err := holder.AwaitLog("mounted\n"); err != nil {
		t.Log(err)
		Missing(t, "an unshare that may mount a tmpfs")
	}
	return &Disk{Dir: fmt.Sprintf("/proc/%d/root%s", holder.Pid(), dir), t: t}
}

// Free returns the bytes that are free.
func (d *Disk) Free() int64 {
	d.t.Helper()
	var stat syscall.Statfs_t
	if err := syscall.Statfs(d.Dir, &stat); err != nil {
		d.t.Fatal(err)
	}
	return int64(stat.Bavail * uint64(stat.Bsize))
}

// Fill takes all but some bytes of what is free, as another program might.
func (d *Disk) Fill(leave int64) {
	d.t.Helper()
	f, err := os.OpenFile(d.filler(), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		d.t.Fatal(err)
	}
	zeros := make([]byte, 1<<20)
	for left := d.Free() - leave; left > 0 && err == nil; left = d.Free() - leave {
		_, err = f.Write(zeros[:min(left, int64(len(zeros)))])
	}
	if err = errors.Join(err, f.Close()); err != nil && !errors.Is(err, syscall.ENOSPC) {
		d.t.Fatal(err)
	}
}

// Release gives back what Fill took.
func (d *Disk) Release() {
	d.t.Helper()
	if err := os.Remove(d.filler()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		d.t.Fatal(err)
	}
}

func (d *Disk) filler() string { return filepath.Join(d.Dir, "filler") }
