//go:build long

package test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

var soak = flag.Duration("soak", 0, "how long TestDiskAndMemoryLevelOff runs; it takes 10m to tell")

// A usage is what a server takes, in megabytes. Its resident memory includes the
// pages of mapped files, which the system may take back; its private memory does not.
type usage struct{ disk, private, resident int64 }

func (u usage) max(v usage) usage {
	return usage{max(u.disk, v.disk), max(u.private, v.private), max(u.resident, v.resident)}
}

func usageOf(t *testing.T, n *testbed.Node) usage {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.Server.Pid()))
	if err != nil {
		t.Fatal(err)
	}
	kilobytes := func(name string) int64 {
		return testbed.Reply{Text: string(regexp.MustCompile(name + `:\s*(\d+)`).FindSubmatch(status)[1])}.Int()
	}
	return usage{testbed.Reply{Text: n.Info("disk_used")}.Int() >> 20, kilobytes("RssAnon") >> 10, kilobytes("VmRSS") >> 10}
}

func TestDiskAndMemoryLevelOff(t *testing.T) {
	if *soak == 0 {
		t.Skip("it runs only with -soak")
	}
	const periods, keys, perRound, seed = 10, 20_000, 50, 1
	n := testbed.StartNode(t)
	random, value := rand.New(rand.NewPCG(seed, 0)), strings.Repeat("v", 4000)
	ticker := time.NewTicker(50 * time.Millisecond)
	defer ticker.Stop()

	var peaks [periods]usage
	rounds := 0
	for period := range peaks {
		for end := time.Now().Add(*soak / periods); time.Now().Before(end); rounds++ {
			<-ticker.C
			sent := 0
			send := func(args ...string) {
				n.Send(args...)
				sent++
			}
			for i := range perRound {
				send("SET", strconv.Itoa(random.IntN(keys)), value[:1000+random.IntN(3000)])
				// No lock is used twice, and one in five is left to expire.
				lock := fmt.Sprint("lock:", rounds, ":", i)
				send("LOCK.ACQUIRE", lock, "owner", "10000")
				if i%5 > 0 {
					send("LOCK.RELEASE", lock, "owner")
				}
			}
			for range sent {
				if got := n.Receive(); got.Type == '-' || got.Null {
					t.Fatalf("a command failed: %v", got)
				}
			}
			if rounds%10 == 0 {
				peaks[period] = peaks[period].max(usageOf(t, n))
			}
		}
		t.Logf("period %d: %d locks and as many overwrites so far, peaks in MB %+v", period+1, rounds*perRound, peaks[period])
	}

	// The first two periods fill the keys and the levels of the store.
	var earlier, later usage
	for i := range 4 {
		earlier, later = earlier.max(peaks[2+i]), later.max(peaks[6+i])
	}
	if later.disk > earlier.disk*5/4 || later.private > earlier.private*5/4 || later.resident > earlier.resident*5/4 {
		t.Errorf("the peaks have risen from %+v to %+v", earlier, later)
	}
}
