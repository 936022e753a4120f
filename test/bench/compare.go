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

// A result has the figures of each server on one workload.
type result struct {
	rates [][]float64 // requests a second, for each round
	cpu   []float64   // seconds a request
}

// ratios returns those of the first server's rate to a peer's, for each round.
func (r result) ratios(peer int) (ratios []float64) {
	for round, rate := range r.rates[0] {
		ratios = append(ratios, rate/r.rates[peer][round])
	}
	return ratios
}

func (r result) ratio(peer int) string { return fmt.Sprintf("%.2f", median(r.ratios(peer))) }
func (r result) rate(i int) string     { return fmt.Sprintf("%.0f", median(r.rates[i])) }

func (r result) quartiles(peer int) string {
	return fmt.Sprintf("%.2f-%.2f", quantile(r.ratios(peer), 0.25), quantile(r.ratios(peer), 0.75))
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

func compare(ctx context.Context, w workload, rounds int, setups ...setup) (result, error) {
	results, err := compareEach(ctx, w, rounds, setups)
	if err != nil {
		return result{}, err
	}
	return results[0], nil
}

// compareEach makes several comparisons, which take turns so that drift affects all alike.
// It starts new servers, so that no workload inherits another's data.
func compareEach(ctx context.Context, w workload, rounds int, comparisons ...[]setup) (results []result, err error) {
	var f fleet
	defer func() { err = errors.Join(err, f.close()) }()
	rivals := make([][]*subject, len(comparisons))
	for i, setups := range comparisons {
		for _, s := range setups {
			p, err := s.start(ctx, &f)
			if err != nil {
				return nil, err
			}
			rival := &subject{Process: p, workload: w, keys: cmp.Or(s.keys, keys), replicated: s.company != alone}
			if err := rival.calibrate(ctx); err != nil {
				return nil, err
			}
			rivals[i] = append(rivals[i], rival)
		}
	}
	return alternate(ctx, rivals, rounds)
}

func alternate(ctx context.Context, rivals [][]*subject, rounds int) (results []result, err error) {
	// CPU time is taken around all the runs, to include what a server puts off
	// until another's turn.
	before := make([][]float64, len(rivals))
	results = make([]result, len(rivals))
	for i, servers := range rivals {
		results[i].rates = make([][]float64, len(servers))
		if before[i], err = cpuTimes(processesOf(servers)); err != nil {
			return nil, err
		}
	}
	for round := range rounds {
		for i, servers := range rivals {
			if err := results[i].addRound(ctx, servers, round); err != nil {
				return nil, err
			}
		}
	}
	for i, servers := range rivals {
		after, err := cpuTimes(processesOf(servers))
		if err != nil {
			return nil, err
		}
		for j, s := range servers {
			results[i].cpu = append(results[i].cpu, (after[j]-before[i][j])/float64(rounds*s.requests))
		}
	}
	return results, nil
}

func (r *result) addRound(ctx context.Context, servers []*subject, round int) error {
	for _, i := range turns(len(servers), round) {
		rate, err := servers[i].run(ctx)
		if err != nil {
			return err
		}
		r.rates[i] = append(r.rates[i], rate)
	}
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
		s.requests = round * int(math.Ceil(median(rates)*runTime.Seconds()/float64(round)))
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

func processesOf(servers []*subject) (processes []*testbed.Process) {
	for _, s := range servers {
		processes = append(processes, s.Process)
	}
	return processes
}

func median(values []float64) float64 { return quantile(values, 0.5) }

// quantile interpolates between the two nearest values.
func quantile(values []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	at := q * float64(len(sorted)-1)
	below, above := sorted[int(at)], sorted[int(math.Ceil(at))]
	return below + (above-below)*(at-math.Floor(at))
}
