package testbed

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// A LoopDisk is ext4 in an image file, whose power can be cut. It is mounted in a
// namespace of its own, and lasts until the test ends.
type LoopDisk struct {
	// Dir is where the test and its servers find it. It changes at each cut.
	Dir string

	t            testing.TB
	image, point string
	holder       *Process // of the namespace
}

// NewLoopDisk mounts an empty one of size bytes. That takes root: without, it skips the
// test, but fails it under CI.
func NewLoopDisk(t testing.TB, size int64) *LoopDisk {
	t.Helper()
	Require(t, "unshare")
	dir, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	d := &LoopDisk{t: t, image: filepath.Join(dir, "image"), point: t.TempDir()}
	d.run("mkfs.ext4", "-q", "-b", "4096", "-E", "lazy_journal_init=1,nodiscard", d.image, fmt.Sprint(size>>10, "k"))
	t.Cleanup(func() {
		if d.holder != nil {
			d.holder.Kill()
		}
	})
	if err := d.mount(); err != nil {
		t.Log(err)
		Missing(t, "an unshare that may mount a loop device")
	}
	return d
}

// mount has ext4 write as little as it may unasked: no commits by the clock, and no data
// for the sake of a rename.
func (d *LoopDisk) mount() (err error) {
	const script = `mount -t ext4 -o loop,commit=3600,noauto_da_alloc,noinit_itable "$1" "$2" && echo mounted && exec sleep infinity`
	if d.holder, err = Spawn("/", "unshare", "--mount", "sh", "-c", script, "sh", d.image, d.point); err != nil {
		return err
	}
	d.Dir = fmt.Sprintf("/proc/%d/root%s", d.holder.Pid(), d.point)
	return d.holder.AwaitLog("mounted\n")
}

// Sync makes all that has been written durable.
func (d *LoopDisk) Sync() {
	d.t.Helper()
	d.run("sync", "--file-system", d.Dir)
}

// WriteSome writes out part of what was not synced, as the kernel may at any time: some
// pages of each file and, half the time, all names and sizes.
func (d *LoopDisk) WriteSome(rng *rand.Rand) {
	d.t.Helper()
	err := filepath.WalkDir(d.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		return writeSomePages(path, rng)
	})
	if err != nil {
		d.t.Fatal(err)
	}
	if rng.IntN(2) == 0 {
		// The sync of a new file commits ext4's journal.
		f, err := os.CreateTemp(d.Dir, "commit")
		if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
			d.t.Fatal(err)
		}
	}
}

// Cut loses all that has not reached the image, and mounts that again. Whatever used the
// disk must have ended.
func (d *LoopDisk) Cut() {
	d.t.Helper()
	root, err := os.Open(d.Dir)
	if err != nil {
		d.t.Fatal(err)
	}
	device, err := deviceOf(root)
	if err == nil && !d.backs(device) {
		err = fmt.Errorf("%s is not on %s", d.Dir, d.image)
	}
	if err == nil {
		err = shutDown(root)
	}
	if err := errors.Join(err, root.Close()); err != nil {
		d.t.Fatal(err)
	}
	d.holder.Kill()
	// Until then, a mount would join the file system that was shut down.
	Eventually(d.t, "the loop device is free", func() bool { return !d.backs(device) })
	if err := d.mount(); err != nil {
		d.t.Fatal(err)
	}
}

// Flushes returns how often the device has been told to empty its cache. A cut
// cannot show that this was left out, since it keeps all that has reached the device.
func (d *LoopDisk) Flushes() int64 {
	d.t.Helper()
	root, err := os.Open(d.Dir)
	if err != nil {
		d.t.Fatal(err)
	}
	device, err := deviceOf(root)
	stat, readErr := os.ReadFile("/sys/dev/block/" + device + "/stat")
	if err := errors.Join(err, readErr, root.Close()); err != nil {
		d.t.Fatal(err)
	}
	const flushField = 15
	fields := strings.Fields(string(stat))
	if len(fields) <= flushField {
		Missing(d.t, "a kernel that counts flushes")
	}
	return Reply{Text: fields[flushField]}.Int()
}

// backs reports whether a block device, given as major:minor, is a loop over the image.
func (d *LoopDisk) backs(device string) bool {
	file, _ := os.ReadFile("/sys/dev/block/" + device + "/loop/backing_file") // only a loop in use has one
	return strings.TrimSuffix(string(file), "\n") == d.image
}

func (d *LoopDisk) run(program string, args ...string) {
	d.t.Helper()
	if out, err := exec.Command(Require(d.t, program), args...).CombinedOutput(); err != nil {
		d.t.Fatalf("%s: %v\n%s", program, err, out)
	}
}
