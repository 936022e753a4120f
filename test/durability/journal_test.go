//go:build long && !race

package durability

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// afterWrites has a journal with zeros ahead, and too little in it to be folded soon.
var afterWrites = scene{name: "writes", prepare: func(tr *trial) {
	tr.start()
	c := testbed.Dial(tr.t, tr.addr())
	c.Expect("+OK", "SAVE") // which marks the store as used, as a batch of its own would do later
	c.Expect("+OK", "SET", "long", noise[:100_000])
	c.Expect("+OK", "SET", "longer", noise[:20_000])
}}

const loneWrites = 50

// writeAlone makes writes that are each a batch.
func (tr *trial) writeAlone() {
	c := testbed.Dial(tr.t, tr.addr())
	for i := range loneWrites {
		c.Expect("+OK", "SET", "short", noise[:10*i])
	}
}

func TestEachWriteEmptiesTheDrivesCache(t *testing.T) {
	for _, sc := range inBothWays([]scene{afterWrites}, true) {
		t.Run(sc.name, func(t *testing.T) {
			t.Parallel()
			tr := sc.begin(t, newRand(t), testbed.NewLoopDisk(t, diskSize))
			before := tr.disk.Flushes()
			tr.writeAlone()
			if flushes := tr.disk.Flushes() - before; flushes < loneWrites {
				t.Errorf("%d writes were acknowledged after %d flushes", loneWrites, flushes)
			}
		})
	}
}

func TestUsualBatchTakesOneDirectWriteAndNoSync(t *testing.T) {
	t.Parallel()
	tr := afterWrites.begin(t, newRand(t), testbed.NewLoopDisk(t, diskSize))
	strace := tr.strace("-e", "trace=/^("+changingCalls+")")
	tr.writeAlone()
	tr.kill()
	_, err := strace.Wait()
	must(t, err)
	calls := map[target]int{}
	for at, files := range targetsIn(strace.Log(), asOpened(tr.storeDir())) {
		if at != (target{"openat", "journal"}) { // which is how the free space is reviewed
			calls[at] = len(files)
		}
	}
	if len(calls) != 2 || calls[target{"pwritev", "journal/N.log"}] != loneWrites || calls[target{"pwrite64", "PROGRESS"}] != loneWrites {
		t.Errorf("%d writes took the calls %v", loneWrites, calls)
	}
}

func TestFailedSyncOfTheJournalIsNeverTriedAgain(t *testing.T) {
	for _, sc := range inBothWays([]scene{afterWrites}, true) {
		for _, errno := range []syscall.Errno{syscall.EIO, syscall.ENOSPC} {
			t.Run(sc.name+":"+errnoNames[errno], func(t *testing.T) {
				t.Parallel()
				tr := sc.begin(t, newRand(t), testbed.NewLoopDisk(t, diskSize))
				strace := tr.strace("-e", "trace="+journalSyncs, "-e", fmt.Sprintf("inject=%s:error=%s:when=1", journalSyncs, errnoNames[errno]))
				if _, err := tr.do("SET", "short", "v"); err == nil {
					t.Fatal("the write was acknowledged")
				}
				_, err := strace.Wait()
				must(t, err)
				if calls := len(tracedCall.FindAllString(strace.Log(), -1)); calls != 1 {
					t.Errorf("there were %d calls:\n%s", calls, strace.Log())
				}
				tr.expectGoesOnOrStops(errno)
			})
		}
	}
}

func TestFileSystemThatRefusesDirectWritesGetsBufferedOnes(t *testing.T) {
	for _, refusal := range []string{"pwritev:error=EINVAL", "fallocate:error=EOPNOTSUPP"} {
		t.Run(refusal, func(t *testing.T) {
			t.Parallel()
			tr := inFirstStart.begin(t, newRand(t), testbed.NewLoopDisk(t, diskSize))
			tr.strace("-e", "trace=pwritev,fallocate", "-e", "inject="+refusal)
			must(t, tr.serve())
			if n := strings.Count(tr.Log(), "the journal is written through the page cache"); n != 1 {
				t.Errorf("the log says so %d times", n)
			}
			tr.kill()
			tr.disk.Cut()
			tr.restart()
		})
	}
}
