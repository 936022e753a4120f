package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// A gauge starts servers with a command, and returns a figure for each line of a report.
type gauge func(f *fleet, command []string) ([]float64, error)

// beside takes a measure of a new Moonsett and then of a new rival, and prints both.
func beside(out io.Writer, commands [2][]string, titles []string, measure gauge) error {
	return inTurns(out, commands, 1, titles, measure)
}

// inTurns measures both servers in each of several rounds, whose order swaps, and prints the medians.
func inTurns(out io.Writer, commands [2][]string, rounds int, titles []string, measure gauge) error {
	lines := make([][2][]float64, len(titles))
	for round := range rounds {
		for _, side := range []int{round % 2, 1 - round%2} {
			var f fleet
			figures, err := measure(&f, commands[side])
			if err = errors.Join(err, f.close()); err != nil {
				return fmt.Errorf("%s: %w", labels(commands)[side], err)
			}
			for i, figure := range figures {
				lines[i][side] = append(lines[i][side], figure)
			}
		}
	}
	var text strings.Builder
	for i, title := range titles {
		ours, theirs := quantile(lines[i][0], 0.5), quantile(lines[i][1], 0.5)
		fmt.Fprintf(&text, "%-58s %10.2f, %s %10.2f, ratio %.3f\n", title, ours, labels(commands)[1], theirs, ours/theirs)
	}
	_, err := io.WriteString(out, text.String())
	return err
}

// reportLatency times GET while another client runs one slow script after another.
func reportLatency(ctx context.Context, out io.Writer, commands [2][]string) error {
	const slow = `local function now() local t = redis.call('TIME') return t[1] * 1000 + t[2] / 1000 end
local stop = now() + 50
while now() < stop do for i = 1, 1000 do end end`
	return beside(out, commands, []string{"p99 of GET beside a script of 50 ms, in ms"}, func(f *fleet, command []string) ([]float64, error) {
		p, err := f.start(command)
		if err == nil {
			err = setAllKeys(p.Addr, keys)
		}
		if err != nil {
			return nil, err
		}
		var scripts sync.WaitGroup
		var scriptErr error
		running, stop := context.WithCancel(ctx)
		scripts.Go(func() {
			for running.Err() == nil && scriptErr == nil {
				scriptErr = tell(p.Addr, "EVAL", slow, "1", "other")
			}
		})
		figures, err := (&subject{Process: p, workload: workload{pipeline: 1, command: get}, keys: keys, requests: 200 * connections}).drive(ctx)
		stop()
		scripts.Wait()
		return []float64{figures["p99_latency_ms"]}, errors.Join(err, scriptErr)
	})
}

// reportMemory fills a server with strings, kills it and starts it again; and another with hashes.
func reportMemory(ctx context.Context, out io.Writer, commands [2][]string, count int) error {
	const mib, settling = 1 << 20, 25 * time.Second
	titles := []string{
		fmt.Sprintf("MiB just after writing %d values of %d bytes", count, syncedValueSize), "MiB once idle",
		"seconds from a restart to the first reply", fmt.Sprintf("MiB with %d hashes of ten fields, once idle", count/10),
	}
	return beside(out, commands, titles, func(f *fleet, command []string) (figures []float64, err error) {
		idle := min(settling, time.Duration(count)*100*time.Microsecond)
		resident := func(p *testbed.Process, after time.Duration) {
			time.Sleep(after)
			bytes, readErr := anonymousMemory(p)
			figures, err = append(figures, bytes/mib), errors.Join(err, readErr)
		}
		p, err := f.start(command)
		if err != nil {
			return nil, err
		}
		_, err = fill(ctx, p.Addr, count)
		resident(p, 0)
		resident(p, idle)
		p.Kill()
		start := time.Now()
		p, restartErr := f.startIn(f.dirs[0], command)
		if err := errors.Join(err, restartErr); err != nil {
			return nil, err
		}
		err = tell(p.Addr, "GET", fmt.Sprintf(keyFormat, 0))
		figures = append(figures, time.Since(start).Seconds())

		hashes, startErr := f.start(command)
		if err := errors.Join(err, startErr); err != nil {
			return nil, err
		}
		var fields []string
		for i := range 10 {
			fields = append(fields, fmt.Sprint("field", i), value)
		}
		err = sendAll(hashes.Addr, count/10, func(i int) []string { return append([]string{"HSET", fmt.Sprintf(keyFormat, i)}, fields...) })
		resident(hashes, idle)
		return figures, err
	})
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
func reportSustained(ctx context.Context, out io.Writer, commands [2][]string, length time.Duration) error {
	titles := []string{fmt.Sprint("SETs a second over ", length), "CPU µs for each"}
	return beside(out, commands, titles, func(f *fleet, command []string) ([]float64, error) {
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
func reportLua(out io.Writer, commands [2][]string, rounds int) error {
	const loop = "local x = 0 for i = 1, 1000000 do x = (x + i * 3) % 1000003 end return x"
	titles := []string{"million turns of a loop a second, with one client", "with two"}
	return beside(out, commands, titles, func(f *fleet, command []string) (figures []float64, err error) {
		p, err := f.start(command)
		for clients := 1; clients <= 2 && err == nil; clients++ {
			var rates []float64
			for range rounds {
				var running sync.WaitGroup
				errs, start := make([]error, clients), time.Now()
				for i := range errs {
					running.Go(func() { errs[i] = tell(p.Addr, "EVAL", loop, "1", fmt.Sprint(i)) })
				}
				running.Wait()
				rates, err = append(rates, float64(clients)/time.Since(start).Seconds()), errors.Join(slices.Insert(errs, 0, err)...)
			}
			figures = append(figures, quantile(rates, 0.5))
		}
		return figures, err
	})
}

func scaleTable() (heading string, row rowMaker) {
	const layout = "%-21s %26s %12s %12s\n"
	heading = fmt.Sprintf(layout, "", "cost at ten times the size", "quartiles", "in CPU")
	return heading, func(ctx context.Context, w workload, commands [2][]string, pairs int) (string, error) {
		r, err := compare(ctx, w, [2]setup{{command: commands[0]}, {command: commands[0], keys: 10 * keys}}, pairs)
		if err != nil {
			return "", err
		}
		return fmt.Sprintf(layout, w.title, r.median(), r.quartiles(), fmt.Sprintf("%.2f", r.cpu[1]/r.cpu[0])), nil
	}
}
