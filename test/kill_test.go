package test

import (
	"flag"
	"math/rand/v2"
	"testing"
)

var (
	kills = flag.Int("kills", 5, "how often each crash test kills the server")
	seed  = flag.Uint64("seed", 0, "the seed of all random choices; 0 picks one")
)

func newRand(t *testing.T) *rand.Rand {
	t.Helper()
	s := *seed
	if s == 0 {
		s = rand.Uint64()
	}
	t.Logf("-seed %d", s)
	return rand.New(rand.NewPCG(s, 0))
}
