package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

const runTime = 200 * time.Millisecond

// A result compares two servers on one workload.
type result struct {
	ratios []float64    // of the first server's rate to the second's, for each pair
	rates  [2][]float64 // requests a second, for each run
	cpu    [2]float64   // seconds a request
}

func (r result) median() string    { return fmt.Sprintf("%.2f", quantile(r.ratios, 0.5)) }
func (r result) rate(i int) string { return fmt.Sprintf("%.0f", quantile(r.rates[i], 0.5)) }

func (r result) quartiles() string {
	return fmt.Sprintf("%.2f-%.2f", quantile(r.ratios, 0.25), quantile(r.ratios, 0.75))
}

// A setup is a server to measure.
type setup struct {
	command []string
	company company
	keys    int // if not the usual number
}

// A company says whether a server has a replica, which is run by the same command.
type company int

const (
	alone company = iota
	withReplica
	inShard // the two are a cluster
)

func (s setup) start(ctx context.Context, f *fleet) (*testbed.Process, error) {
	if s.company == inShard {
		return f.startShard(ctx, s.command)
	}
	p, err := f.start(s.command)
	if err == nil && s.company == withReplica {
		err = f.startReplica(ctx, s.command, p)
	}
	return p, err
}

func compare(ctx context.Context, w workload, setups [2]setup, pairs int) (result, error) {
	results, err := compareEach(ctx, w, pairs, setups)
	if err != nil {
		return result{}, err
	}
	return results[0], nil
}

// compareEach makes several comparisons, which take turns so that drift affects all alike.
// It starts new servers, so that no workload inherits another's data.
func compareEach(ctx context.Context, w workload, pairs int, setups ...[2]setup) (results []result, err error) {
	var f fleet
	defer func() { err = errors.Join(err, f.close()) }()
	rivals := make([][2]*subject, len(setups))
	for i, two := range setups {
		for side, s := range two {
			p, err := s.start(ctx, &f)
			if err != nil {
				return nil, err
			}
			rivals[i][side] = &subject{Process: p, workload: w, keys: cmp.Or(s.keys, keys), replicated: s.company != alone}
			if err := rivals[i][side].calibrate(ctx); err != nil {
				return nil, err
			}
		}
	}
	return alternate(ctx, rivals, pairs)
}

func alternate(ctx context.Context, rivals [][2]*subject, pairs int) (results []result, err error) {
	// CPU time is taken around all the runs, to include what a server puts off
	// until another's turn.
	before := make([][2]float64, len(rivals))
	for i, servers := range rivals {
		if before[i], err = cpuTimes(servers); err != nil {
			return nil, err
		}
	}
	results = make([]result, len(rivals))
	for range pairs {
		for i, servers := range rivals {
			if err := results[i].addPair(ctx, servers); err != nil {
				return nil, err
			}
		}
	}
	for i, servers := range rivals {
		after, err := cpuTimes(servers)
		if err != nil {
			return nil, err
		}
		for side, s := range servers {
			results[i].cpu[side] = (after[side] - before[i][side]) / float64(pairs*s.requests)
		}
	}
	return results, nil
}

func (r *result) addPair(ctx context.Context, servers [2]*subject) error {
	pair := len(r.ratios)
	for _, side := range []int{pair % 2, 1 - pair%2} {
		rate, err := servers[side].run(ctx)
		if err != nil {
			return err
		}
		r.rates[side] = append(r.rates[side], rate)
	}
	r.ratios = append(r.ratios, r.rates[0][pair]/r.rates[1][pair])
	return nil
}

// A subject is a server under a workload.
type subject struct {
	*testbed.Process
	workload
	keys       int
	replicated bool
	requests   int // in one run
}

// calibrate warms the server up, and finds how many requests take it runTime.
func (s *subject) calibrate(ctx context.Context) error {
	if s.prepare != nil {
		if err := s.prepare(s.Addr, s.keys); err != nil {
			return err
		}
	}
	if s.keys > keys {
		if err := awaitQuiet(ctx, s.Process, quietWindow); err != nil {
			return err
		}
	}
	round := connections * s.pipeline // one turn for every connection
	s.requests = 40 * round
	var rates []float64
	for range 5 {
		rate, err := s.run(ctx)
		if err != nil {
			return err
		}
		rates = append(rates, rate)
		s.requests = round * int(math.Ceil(quantile(rates, 0.5)*runTime.Seconds()/float64(round)))
	}
	return nil
}

// run returns the rate of one run.
func (s *subject) run(ctx context.Context) (rate float64, err error) {
	if s.command == nil {
		rate, err = s.cycleLocks()
	} else {
		var figures map[string]float64
		figures, err = s.drive(ctx)
		rate = figures["rps"]
	}
	if err == nil && s.replicated {
		// Work that the replica had left would slow the other server's turn.
		err = awaitReplica(ctx, s.Addr)
	}
	return rate, err
}

func cpuTimes(servers [2]*subject) (seconds [2]float64, err error) {
	for i, s := range servers {
		if seconds[i], err = cpuTime(s.Process); err != nil {
			break
		}
	}
	return seconds, err
}

// quantile interpolates between the two nearest values.
func quantile(values []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	at := q * float64(len(sorted)-1)
	below, above := sorted[int(at)], sorted[int(math.Ceil(at))]
	return below + (above-below)*(at-math.Floor(at))
}
