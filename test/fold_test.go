//go:build long && !race

package test

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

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

func TestTransfersSurviveKillsInFolds(t *testing.T) {
	rng := newRand(t)
	// Long receipts soon fill the backlog, and make a fold last.
	b := openBank(t, testbed.StartBinary(t, "--loglevel", "debug"), rng, 64<<10)
	serving, recovering := newSniper(rng), newSniper(rng)
	for serving.hits < *kills || recovering.hits < *kills {
		b.tradeUntil(func() { serving.killInFold(t, b.srv) })
		recovering.killInRecovery(t, b.srv)
		b.srv.Restart()
		b.audit()
	}
	t.Logf("%d kills landed in a fold while serving, and %d while recovering", serving.hits, recovering.hits)
}
