package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// reportLatency times GET while another client runs one slow script after another.
func (b bench) reportLatency(ctx context.Context) error {
	length := b.shortened(50 * time.Millisecond)
	return b.inTurns(costs(fmt.Sprintf("p99 of GET beside a script of %g ms, in ms", milliseconds(length))), func(f *fleet, command []string) ([]float64, error) {
		p, err := f.start(command)
		if err == nil {
			err = setAllKeys(p.Addr, keys)
		}
		if err != nil {
			return nil, err
		}
		slow, err := slowScript(p.Addr, length)
		if err != nil {
			return nil, err
		}
		var scripts sync.WaitGroup
		var scriptErr error
		running, stop := context.WithCancel(ctx)
		scripts.Go(func() {
			for running.Err() == nil && scriptErr == nil {
				scriptErr = tell(p.Addr, slow...)
			}
		})
		figures, err := (&subject{Process: p, workload: workload{clients: connections, pipeline: 1, command: get}, keys: keys, requests: 200 * connections}).drive(ctx)
		stop()
		scripts.Wait()
		return []float64{figures["p99_latency_ms"]}, errors.Join(err, scriptErr)
	})
}

// slowScript returns an EVAL that takes a server about so long. The script cannot watch the clock,
// since Valkey's stands still meanwhile.
func slowScript(addr string, length time.Duration) (command []string, err error) {
	const loop = "local x = 0 for i = 1, tonumber(ARGV[1]) do x = (x + i * 3) % 1000003 end return x"
	eval := func(turns float64) []string { return []string{"EVAL", loop, "1", "other", fmt.Sprintf("%.0f", turns)} }
	turns := 100_000.0
	var rates []float64
	for range 9 {
		start := time.Now()
		if err := tell(addr, eval(turns)...); err != nil {
			return nil, err
		}
		rates = append(rates, turns/time.Since(start).Seconds())
		turns = median(rates) * length.Seconds()
	}
	return eval(turns), nil
}

// sendAll pipelines so many commands, and does not look at their replies.
func sendAll(addr string, count int, command func(i int) []string) error {
	const depth = 1000
	c, err := testbed.Connect(addr)
	if err != nil {
		return err
	}
	defer c.Close()
	for first := 0; first < count && err == nil; first += depth {
		for i := first; i < min(first+depth, count) && err == nil; i++ {
			err = c.Send(command(i)...)
		}
		for i := first; i < min(first+depth, count) && err == nil; i++ {
			_, err = c.Receive()
		}
	}
	return err
}

// reportSustained keeps a server writing, so that the work which it puts off catches up with it.
func (b bench) reportSustained(ctx context.Context, length time.Duration) error {
	lines := []line{{fmt.Sprint("SETs a second over ", length), higher}, {"CPU µs for each", lower}}
	return b.inTurns(lines, func(f *fleet, command []string) ([]float64, error) {
		p, err := f.start(command)
		if err != nil {
			return nil, err
		}
		s := &subject{Process: p, workload: workloads[0], keys: keys, requests: 1000 * connections}
		start := time.Now()
		done := 0.0
		for ; time.Since(start) < length && err == nil; done += float64(s.requests) {
			_, err = s.drive(ctx)
		}
		took := time.Since(start).Seconds()
		cpu, cpuErr := cpuTime(p)
		return []float64{done / took, 1e6 * cpu / done}, errors.Join(err, cpuErr)
	})
}

// reportLua times arithmetic in Lua, with one client and with two at once.
func (b bench) reportLua(runs int) error {
	const loop = "local x = 0 for i = 1, 1000000 do x = (x + i * 3) % 1000003 end return x"
	lines := []line{{"million turns of a loop a second, with one client", higher}, {"with two", higher}}
	return b.inTurns(lines, func(f *fleet, command []string) (figures []float64, err error) {
		p, err := f.start(command)
		for clients := 1; clients <= 2 && err == nil; clients++ {
			var rates []float64
			for range runs {
				var running sync.WaitGroup
				errs, start := make([]error, clients), time.Now()
				for i := range errs {
					running.Go(func() { errs[i] = tell(p.Addr, "EVAL", loop, "1", fmt.Sprint(i)) })
				}
				running.Wait()
				rates, err = append(rates, float64(clients)/time.Since(start).Seconds()), errors.Join(slices.Insert(errs, 0, err)...)
			}
			figures = append(figures, median(rates))
		}
		return figures, err
	})
}

func scaleTable(command []string) (heading string, row rowMaker) {
	const layout = "%-21s %26s %12s %12s\n"
	heading = fmt.Sprintf(layout, "", "cost at ten times the size", "quartiles", "in CPU")
	return heading, func(ctx context.Context, w workload, rounds int) (string, error) {
		r, err := compare(ctx, w, rounds, setup{command: command}, setup{command: command, keys: 10 * keys})
		if err != nil {
			return "", err
		}
		return fmt.Sprintf(layout, w.title, r.ratio(1), r.quartiles(1), fmt.Sprintf("%.2f", r.cpu[1]/r.cpu[0])), nil
	}
}
