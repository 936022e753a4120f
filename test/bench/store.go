package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

const (
	loadedValueSize = 1000
	largeValueSize  = 10_000_000
)

// storeSections measure what it costs a server to keep its data on disk.
var storeSections = []section{
	{"load", bench.reportLoad},
	{"flush", bench.reportFlush},
	{"stall", bench.reportStall},
	{"expire", bench.reportExpire},
	{"burst", bench.reportBurst},
}

func (b bench) load(ctx context.Context, p *testbed.Process) (time.Duration, error) {
	return flood{count: b.keys, size: loadedValueSize, connections: 8, pipeline: 64}.send(ctx, p.Addr)
}

// writtenBy returns the bytes that some work has a server write, from quiet to quiet.
func (b bench) writtenBy(ctx context.Context, p *testbed.Process, work func() error) (bytes float64, err error) {
	if err := awaitQuiet(ctx, p, b.shortened(quietWindow)); err != nil {
		return 0, err
	}
	before, err := bytesWritten(p)
	if err != nil {
		return 0, err
	}
	if err := work(); err != nil {
		return 0, err
	}
	if err := awaitQuiet(ctx, p, b.shortened(quietWindow)); err != nil {
		return 0, err
	}
	after, err := bytesWritten(p)
	if err == nil && after == before {
		err = errors.New("no writes were counted: $TMPDIR must be on a disk")
	}
	return after - before, err
}

// reportLoad loads each server twice a round: one that has gone quiet has less to do in a restart.
func (b bench) reportLoad(ctx context.Context) error {
	b.rounds = cmp.Or(b.rounds, 3)
	titles := []string{fmt.Sprintf("ms to load %d values of %d bytes", b.keys, loadedValueSize), "MB written for that, until quiet"}
	err := b.inTurns(costs(titles...), func(f *fleet, command []string) ([]float64, error) {
		p, err := f.start(command)
		if err != nil {
			return nil, err
		}
		var took time.Duration
		written, err := b.writtenBy(ctx, p, func() (err error) {
			took, err = b.load(ctx, p)
			return err
		})
		return []float64{milliseconds(took), written / 1e6}, err
	})
	if err != nil {
		return err
	}
	titles = []string{"ms to the first reply, after such a load and kill -9"}
	return b.inTurns(costs(titles...), func(f *fleet, command []string) ([]float64, error) {
		took, err := b.timeRestart(ctx, f, command)
		return []float64{milliseconds(took)}, err
	})
}

func (b bench) timeRestart(ctx context.Context, f *fleet, command []string) (time.Duration, error) {
	p, err := f.start(command)
	if err == nil {
		_, err = b.load(ctx, p)
	}
	if err != nil {
		return 0, err
	}
	p.Kill() // which also outlasts any child that Redis was rewriting its log in
	start := time.Now()
	if p, err = f.startIn(f.dirs[0], command); err != nil {
		return 0, err
	}
	var size testbed.Reply
	err = until(ctx, func() bool {
		size = ask(p.Addr, "DBSIZE")
		return !size.Fits("-LOADING…")
	})
	if err == nil && size.Int() != int64(b.keys) {
		err = fmt.Errorf("after a restart with %d keys, DBSIZE is answered with %s", b.keys, size)
	}
	return time.Since(start), err
}

// reportFlush stops waiting once the disk holds less than a hundredth of what was loaded.
func (b bench) reportFlush(ctx context.Context) error {
	wait, tiny := b.shortened(time.Minute), float64(b.keys*loadedValueSize/100)
	titles := []string{fmt.Sprintf("MB on disk %g s after FLUSHALL of %d values", wait.Seconds(), b.keys)}
	return b.inTurns(costs(titles...), func(f *fleet, command []string) ([]float64, error) {
		p, err := f.start(command)
		if err == nil {
			_, err = b.load(ctx, p)
		}
		if err == nil {
			err = tell(p.Addr, "FLUSHALL")
		}
		if err != nil {
			return nil, err
		}
		for start := time.Now(); ctx.Err() == nil; time.Sleep(wait / 100) {
			used, err := diskInUse(f.dirs[0])
			if err != nil || used < tiny || time.Since(start) >= wait {
				return []float64{used / 1e6}, err
			}
		}
		return nil, ctx.Err()
	})
}

// reportStall has large values fill the journal while many small rows are still to be folded.
func (b bench) reportStall(ctx context.Context) error {
	const count = 50
	large := noise(b.scaled(largeValueSize))
	titles := []string{
		fmt.Sprintf("ms for the slowest SET of %g MB, after %d elements", float64(len(large))/1e6, b.keys),
		"ms for a bystander's slowest small SET meanwhile",
	}
	return b.inTurns(costs(titles...), func(f *fleet, command []string) ([]float64, error) {
		p, err := f.start(command)
		if err == nil {
			err = addAll("SADD big", "…")(p.Addr, b.keys)
		}
		if err != nil {
			return nil, err
		}
		var bystander sync.WaitGroup
		var slowestSmall time.Duration
		var smallErr error
		running, stop := context.WithCancel(ctx)
		bystander.Go(func() {
			slowestSmall, smallErr = slowestSet(p.Addr, "small", value, func(int) bool { return running.Err() == nil })
		})
		slowest, err := slowestSet(p.Addr, "large", large, func(done int) bool { return done < count && ctx.Err() == nil })
		stop()
		bystander.Wait()
		return []float64{milliseconds(slowest), milliseconds(slowestSmall)}, errors.Join(err, smallErr, ctx.Err())
	})
}

func (b bench) reportExpire(ctx context.Context) error {
	const count = 20
	large := noise(b.scaled(largeValueSize))
	titles := []string{fmt.Sprintf("kB written for %d EXPIREs of a string of %g MB", count, float64(len(large))/1e6)}
	return b.inTurns(costs(titles...), func(f *fleet, command []string) ([]float64, error) {
		p, err := f.start(command)
		if err == nil {
			err = tell(p.Addr, "SET", "large", large)
		}
		if err != nil {
			return nil, err
		}
		written, err := b.writtenBy(ctx, p, func() error {
			for i := range count {
				if reply := ask(p.Addr, "EXPIRE", "large", strconv.Itoa(3600+i)); reply.Int() != 1 {
					return fmt.Errorf("EXPIRE: %s", reply)
				}
			}
			return nil
		})
		return []float64{written / 1e3}, err
	})
}

// reportBurst sends a cache four times what it may hold.
func (b bench) reportBurst(ctx context.Context) error {
	const mib = 1 << 20
	// Redis counts its own buffers, and with much less would refuse every write.
	limit, bytes := max(b.scaled(128), 16), 4*b.scaled(128*mib)
	for _, burst := range []flood{{size: 100, pipeline: 16}, {size: b.scaled(1_000_000), pipeline: 1}} {
		burst.count, burst.connections = bytes/(len(randomKey)+burst.size), connections
		titles := []string{fmt.Sprintf("peak MiB with maxmemory %dmb, in %d SETs of %d B", limit, burst.count, burst.size)}
		err := b.inTurns(costs(titles...), func(f *fleet, command []string) ([]float64, error) {
			p, err := f.start(slices.Concat(command, []string{"--maxmemory", fmt.Sprint(limit, "mb"), "--maxmemory-policy", "allkeys-lru"}))
			if err != nil {
				return nil, err
			}
			peak, err := peakMemory(p, func() error {
				if _, err := burst.send(ctx, p.Addr); err != nil {
					return err
				}
				return awaitQuiet(ctx, p, b.shortened(quietWindow)) // the peak may be in work that is put off
			})
			return []float64{peak / mib}, err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func milliseconds(d time.Duration) float64 { return 1000 * d.Seconds() }
