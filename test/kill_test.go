package test

import (
	"flag"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

var (
	kills = flag.Int("kills", 5, "how often each crash test kills the server")
	seed  = flag.Uint64("seed", 0, "the seed of all random choices; 0 picks one")
)

// fast is for tests that move too much data for the race detector.
var fast = testbed.Launch{NoRace: true}

func newRand(t *testing.T) *rand.Rand {
	t.Helper()
	s := *seed
	if s == 0 {
		s = rand.Uint64()
	}
	t.Logf("-seed %d", s)
	return rand.New(rand.NewPCG(s, 0))
}

// A sniper kills servers in the middle of a fold. Their loglevel must be debug.
type sniper struct {
	rng *rand.Rand
	// window is how long after the start of a fold the kill may come. It adapts
	// to the time that a fold takes on this machine.
	window       time.Duration
	hits, misses int
}

func newSniper(rng *rand.Rand) *sniper { return &sniper{rng: rng, window: 50 * time.Millisecond} }

// folding reports whether a log ends inside a fold.
func folding(log string) bool {
	return strings.LastIndex(log, "fold started") > strings.LastIndex(log, "fold finished")
}

// killInFold kills the server in the fold that it is in, or in its next one.
func (s *sniper) killInFold(t *testing.T, srv *testbed.Binary) {
	t.Helper()
	finished := strings.Count(srv.Log(), "fold finished")
	s.killOnce(t, srv, func(log string) bool { return strings.Count(log, "fold started") > finished })
}

// killInRecovery starts the server, and kills it as it folds what a crash left.
func (s *sniper) killInRecovery(t *testing.T, srv *testbed.Binary) {
	t.Helper()
	srv.Respawn()
	s.killOnce(t, srv, func(log string) bool { return folding(log) || strings.Contains(log, "ready to accept") })
}

func (s *sniper) killOnce(t *testing.T, srv *testbed.Binary, cue func(log string) bool) {
	t.Helper()
	if err := srv.WatchLog("folds", cue); err != nil {
		t.Fatal(err)
	}
	time.Sleep(time.Duration(s.rng.Float64() * float64(s.window)))
	srv.Kill()
	if folding(srv.Log()) {
		s.hits++
		s.window += s.window / 4
		return
	}
	s.window /= 2
	s.misses++
	if s.misses > 20+*kills {
		t.Fatalf("%d kills missed the fold, and only %d landed in it", s.misses, s.hits)
	}
}
