//go:build long && !race

package durability

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

const fewCuts = 72

var cuts = flag.Int("cuts", fewCuts, "how often to cut the power, at least, over all scenes")

// steps are the calls that change what a cut leaves.
const steps = "/^(f(data)?sync|pwritev|msync|rename|unlink)"

var stepBegun = regexp.MustCompile(`(?m)^\d+ +\w+\(`)

// The first cut of a scene comes just after it, and counts its steps. The others are spread over those.
func TestNothingIsLostToAPowerCut(t *testing.T) {
	scenes := []scene{underLoad, inFullSegments, inFold, inCompaction, inFirstStart, inRecovery, inHugeRecovery, inStop, inFullSync, inClusterStart, inWholeCluster}
	scenes = inBothWays(append(scenes, inUpgrades(t)...), *cuts > fewCuts)
	each := (*cuts - 1) / len(scenes)
	for _, sc := range scenes {
		t.Run(sc.name, func(t *testing.T) {
			t.Parallel()
			total := cutAt(t, sc, newRand(t), never)
			for i := range each {
				t.Run(fmt.Sprint(i), func(t *testing.T) {
					t.Parallel()
					rng := newRand(t)
					cutAt(t, sc, rng, 1+(i*total+rng.IntN(total))/each)
				})
			}
		})
	}
}

func TestAPowerCutShowsAServerThatDoesNotSync(t *testing.T) {
	tr := underLoad.buffered().begin(t, newRand(t), testbed.NewLoopDisk(t, diskSize))
	const syncs = "fsync,fdatasync,msync"
	tr.strace("-e", "trace="+syncs, "-e", "inject="+syncs+":retval=0")
	must(t, tr.work())
	tr.kill()
	tr.disk.Cut()
	tr.spawn()
	err := tr.serve()
	if !errors.Is(err, errWrongData) {
		t.Fatalf("the audit gave %v", err)
	}
	t.Log(err)
}

const never = 1 << 30

// cutAt cuts the power just before a step of a scene, or at its end, and returns how many were begun.
// What a killed process has not synced stays in memory, so a kill and then a cut are as one.
func cutAt(t *testing.T, sc scene, rng *rand.Rand, step int) int {
	t.Helper()
	tr := sc.begin(t, rng, testbed.NewLoopDisk(t, diskSize))
	// Each step is shown as it begins, and held up so that the kill can come first.
	strace := tr.strace("-e", "trace="+steps, "-e", "status=all", "-e", "inject="+steps+":delay_enter=2000")
	begun := func(trace string) int { return len(stepBegun.FindAllStringIndex(trace, -1)) }
	killed := make(chan struct{})
	go func() {
		defer close(killed)
		_ = strace.WatchLog("shows the step", func(trace string) bool { return begun(trace) >= step }) // or the scene has ended
		for _, s := range tr.nodes() {
			s.Signal(os.Kill)
		}
	}()
	err := sc.act(tr)
	cutShort := begun(strace.Log()) >= step
	tr.kill()
	<-killed
	if errors.Is(err, errWrongData) || err != nil && !cutShort {
		t.Fatal(err)
	}
	for _, s := range tr.others {
		s.kill()
	}
	strace.Kill()
	t.Logf("cut at step %d, with the log at %s", begun(strace.Log()), lastMessage(tr.Log()))
	if rng.IntN(2) == 0 {
		t.Log("some of what was not synced reaches the disk")
		tr.disk.WriteSome(rng)
	}
	tr.disk.Cut()
	tr.end()
	return begun(strace.Log())
}

func lastMessage(log string) string {
	message, _, _ := strings.Cut(log[max(strings.LastIndex(log, "msg="), 0):], "\n")
	return message
}
