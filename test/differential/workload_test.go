package differential_test

import (
	"flag"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

var (
	seed    = flag.Uint64("seed", 1, "the seed of the commands; 0 picks one")
	batches = flag.Int("batches", testbed.Scaled(60, 20), "how many batches of commands each test runs")
)

const (
	batchSize = 100
	databases = 3 // those that $db may name
)

// A step is one command of a batch.
type step struct{ args []string }

func command(args ...string) step { return step{args} }

// A workload makes random commands.
type workload struct {
	*grammar
	rng *rand.Rand
}

// newWorkload leaves out the templates that have any of the marks.
func newWorkload(t *testing.T, without ...string) *workload {
	t.Helper()
	s := *seed
	if s == 0 {
		s = rand.Uint64()
	}
	t.Logf("-seed %d", s)
	// Each test gets other commands from the same seed.
	key := [32]byte{}
	copy(key[:], strconv.FormatUint(s, 36)+t.Name()[max(len(t.Name())-16, 0):])
	w := &workload{loadGrammar(t), rand.New(rand.NewChaCha8(key))}
	w.templates = slices.DeleteFunc(w.templates, func(t *template) bool { return slices.ContainsFunc(without, t.is) })
	return w
}

// batch starts with SELECT, so that it does not depend on the one before. Most
// batches go to one database, where keys thus have a longer history.
func (w *workload) batch() []step {
	steps := []step{command("SELECT", strconv.Itoa(w.rng.IntN(databases)*w.rng.IntN(2)))}
	for len(steps) < batchSize {
		t := w.templates[w.rng.IntN(len(w.templates))]
		if t.is(rare) && w.rng.IntN(10) > 0 {
			continue
		}
		args := t.generate(w.rng, nil)
		if !t.is(intact) && w.rng.IntN(12) == 0 {
			args = w.malform(args)
		}
		steps = append(steps, step{args})
	}
	return steps
}

// malform adds, replaces or drops an argument.
func (w *workload) malform(args []string) []string {
	junk := oneOf(w.placeholders["$junk"])(w.rng, nil)
	at := 1 + w.rng.IntN(len(args))
	switch how := w.rng.IntN(3); {
	case how == 0 || at == len(args):
		return slices.Insert(args, at, junk...)
	case how == 1:
		return slices.Replace(args, at, at+1, junk...)
	}
	return slices.Delete(args, at, at+1)
}

// pipeline sends the steps, and then reads their replies.
func pipeline(c *testbed.Client, steps []step) []testbed.Reply {
	for _, s := range steps {
		c.Send(s.args...)
	}
	replies := make([]testbed.Reply, len(steps))
	for i := range replies {
		replies[i] = c.Receive()
	}
	return replies
}
