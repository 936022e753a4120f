//go:build long && !race

package durability

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

var rounds = flag.Int("rounds", 0, "how often to fail every call of every scene: the first time it is made, the last file's, and then at random")

// Patterns for the names of system calls. Only -rounds fails the others.
const (
	changingCalls = "open|p?write|f?truncate|fallocate|f(data)?sync|msync|rename|link|unlink|mkdir|mmap"
	otherCalls    = "p?read(64|v)?$|getdents|close$|(new)?fstat|statfs|statx|flock|fchmod|lseek"
)

// A traced run of each scene shows which calls it makes on which kinds of file. Each of
// those then fails, in a trial of its own.
func TestNothingIsLostToAFailedCall(t *testing.T) {
	scenes := []scene{inCompaction, inFold, inFirstStart, inRecovery, inStop, inFullSegments, inClusterRecovery, inClusterChange, inClusterStart}
	covered := map[target]bool{}
	for _, sc := range inBothWays(append(scenes, inUpgrades(t)...), *rounds > 0) {
		t.Run(sc.name, func(t *testing.T) {
			rng, files := newRand(t), survey(t, sc)
			for _, at := range slices.SortedFunc(maps.Keys(files), func(a, b target) int {
				return cmp.Or(cmp.Compare(a.kind, b.kind), cmp.Compare(a.call, b.call))
			}) {
				// The short form fails a target in the first scene that has it, in folds, and in a few others.
				// Of a buffered scene it fails all that differs, which is the journal.
				wanted := !covered[at] || sc.name == inFold.name || rng.IntN(10) == 0
				if sc.isBuffered() {
					wanted = strings.HasPrefix(at.kind, "journal")
				}
				if *rounds == 0 && !wanted {
					continue
				}
				covered[at] = true
				for round := range max(*rounds, 1) {
					t.Run(fmt.Sprintf("%s:%s:%d", at.call, strings.ReplaceAll(at.kind, "/", ":"), round), func(t *testing.T) {
						t.Parallel()
						fail(t, sc, at, files[at], round)
					})
				}
			}
		})
	}
}

// survey returns the targets of a scene, and the file of each call.
func survey(t *testing.T, sc scene) map[target][]string {
	t.Helper()
	calls := changingCalls
	if *rounds > 0 {
		calls += "|" + otherCalls
	}
	tr := sc.begin(t, newRand(t), nil)
	strace := tr.strace("-e", "trace=/^("+calls+")")
	must(t, sc.act(tr))
	tr.kill()
	strace.Kill()
	files := targetsIn(strace.Log(), tr.storeDir())
	if sc.inCluster() {
		maps.DeleteFunc(files, func(at target, _ []string) bool { return !strings.HasPrefix(at.kind, "cluster") })
	}
	if len(files) == 0 {
		t.Fatalf("the trace has no call on the store:\n%s", tail(strace.Log()))
	}
	return files
}

// fail repeats a scene until a call on the target has failed.
func fail(t *testing.T, sc scene, at target, files []string, round int) {
	t.Helper()
	rng := newRand(t)
	f := chooseFault(rng, at, files, round)
	for range 10 {
		t.Logf("%s of %s, call %d of a thread, from %s on", errnoNames[f.errno], at.call, f.nth, files[f.from])
		// Only a power cut shows whether the server went on as if a failed sync had been made.
		var disk *testbed.LoopDisk
		if at.syncs() && os.Geteuid() == 0 {
			disk = testbed.NewLoopDisk(t, diskSize)
		}
		tr := sc.begin(t, rng, disk)
		injected := f.inject(tr)
		tr.expectGoesOnOrStops(f.errno)
		if disk != nil {
			disk.Cut()
		}
		tr.end()
		tr.kill()
		switch {
		case injected || t.Failed():
			return
		case f.from > 0 || f.nth > 1:
			f.from, f.nth = f.from*2/3, (f.nth+1)/2
		case survey(t, sc)[at] == nil:
			t.Skip("not every run makes this call")
		}
	}
	t.Fatal("the call was never made to fail")
}

var errnoNames = map[syscall.Errno]string{syscall.EIO: "EIO", syscall.ENOSPC: "ENOSPC", syscall.EMFILE: "EMFILE"}

// A fault fails a thread's nth call on a target, not counting the files before files[from].
type fault struct {
	target
	files     []string
	from, nth int
	errno     syscall.Errno
}

func chooseFault(rng *rand.Rand, at target, files []string, round int) fault {
	f := fault{target: at, files: files, nth: 1, errno: syscall.EIO}
	if round == 0 {
		return f
	}
	f.from = len(files) - 1
	if round > 1 {
		f.from = rng.IntN(len(files))
	}
	for _, file := range files[:f.from] {
		if file == files[f.from] && (round == 1 || rng.IntN(2) == 0) {
			f.nth++
		}
	}
	errnos := []syscall.Errno{syscall.EIO, syscall.ENOSPC, syscall.EMFILE}
	if at.call != "openat" {
		errnos = errnos[:2]
	}
	f.errno = errnos[rng.IntN(len(errnos))]
	return f
}

func (f fault) paths(tr *trial) []string {
	return pathsLike(tr.storeDir(), f.files[f.from], slices.Max(f.files), f.from == 0)
}

// inject acts out the scene with the fault, and reports whether that came about.
func (f fault) inject(tr *trial) bool {
	acted := make(chan struct{})
	act := func() {
		defer close(acted)
		if err := tr.act(tr); errors.Is(err, errWrongData) {
			tr.t.Error(err)
		}
	}
	caught := len(f.paths(tr)) == 0
	if caught {
		f.catch(tr, act, acted)
	}
	args := []string{"-e", "trace=" + f.call, "-e", fmt.Sprintf("inject=%s:error=%s:when=%d", f.call, errnoNames[f.errno], f.nth)}
	if f.kind != mapped {
		paths := f.paths(tr)
		if len(paths) == 0 {
			tr.Resume()
			<-acted
			return false
		}
		for _, path := range paths {
			args = append(args, "-P", asOpened(path))
		}
	}
	strace := tr.strace(args...)
	tr.Resume()
	if !caught {
		go act()
	}
	// strace counts for each thread, and so has to go before it fails another's call too.
	watched := make(chan error)
	go func() {
		err := strace.AwaitLog("(INJECTED)")
		strace.Kill()
		watched <- err
	}()
	<-acted
	strace.Kill()
	if <-watched != nil {
		return false
	}
	for line := range strings.Lines(strace.Log()) {
		if strings.Contains(line, "(INJECTED)") && targetsIn(line, asOpened(tr.storeDir()))[f.target] != nil {
			tr.t.Log(strings.TrimSpace(line))
			return true
		}
	}
	return false
}

// catch starts the act, and stops the server as soon as it has made a random name that the fault needs.
func (f fault) catch(tr *trial, act func(), acted <-chan struct{}) {
	strace := tr.strace("-e", "trace=openat,mkdirat", "-e", "inject=openat,mkdirat:signal=STOP")
	defer strace.Kill()
	go act()
	stops := 0
	testbed.Eventually(tr.t, "the scene makes "+f.kind, func() bool {
		select {
		case <-acted:
			return true
		default:
		}
		seen := strings.Count(strace.Log(), "stopped by SIGSTOP")
		if seen == stops {
			return false
		}
		if len(f.paths(tr)) > 0 {
			return true
		}
		stops = seen
		tr.Resume()
		return false
	})
}

// expectGoesOnOrStops ends a server of which a call has failed. It must either work as ever,
// or stop by itself with the cause.
func (tr *trial) expectGoesOnOrStops(errno syscall.Errno) {
	t := tr.t
	t.Helper()
	// More folds may trip over what the fault has left, but may also mend it.
	gently := tr.rng.IntN(2) == 0
	var err error
	testbed.Eventually(t, "the server takes writes or ends", func() bool {
		if err = tr.serve(); err == nil && gently {
			err = errors.Join(tr.save(), tr.compact())
		}
		return errors.Is(err, errWrongData) || !errors.Is(err, errRefused)
	})
	switch {
	case errors.Is(err, errWrongData):
		t.Fatalf("the server went on with %v", err)
	case err == nil && !gently:
		tr.kill()
		t.Log("the server went on, and was killed")
		return
	case err == nil:
		_ = tr.stop() // its status is judged below
	}
	status, err := tr.Wait()
	must(t, err)
	t.Logf("the server ended with status %d", status)
	// A call that strace was failing as it went gets ENOSYS.
	log := tr.Log()
	_, cause, _ := strings.Cut(log, "moonsett: ")
	explained := strings.Contains(cause, errno.Error()) || strings.Contains(cause, syscall.ENOSYS.Error())
	if (status != 0 || !tr.stopped) && (status <= 0 || !explained) {
		t.Errorf("the server did not stop with %q as the cause:\n%s", errno, tail(log))
	}
}
