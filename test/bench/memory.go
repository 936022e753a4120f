package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// settling is how long a server is left alone before it counts as idle.
const settling = 25 * time.Second

var memorySections = []section{
	{"written", bench.reportWritten},
	{"settled", bench.reportSettled},
	{"hashes", bench.reportHashes},
}

// residentAfter returns a server's MiB after a wait.
func (b bench) residentAfter(p *testbed.Process, wait time.Duration) (float64, error) {
	const mib = 1 << 20
	time.Sleep(b.shortened(wait))
	bytes, err := anonymousMemory(p)
	return bytes / mib, err
}

// startFilled starts a server, and fills it with strings.
func (b bench) startFilled(ctx context.Context, f *fleet, command []string) (*testbed.Process, error) {
	p, err := f.start(command)
	if err == nil {
		_, err = fill(ctx, p.Addr, b.keys)
	}
	return p, err
}

func (b bench) reportWritten(ctx context.Context) error {
	const wait = 10 * time.Second
	lines := costs(
		fmt.Sprintf("MiB just after writing %d values of %d bytes", b.keys, syncedValueSize),
		fmt.Sprintf("MiB %g s later", b.shortened(wait).Seconds()))
	return b.inTurns(lines, func(f *fleet, command []string) ([]float64, error) {
		p, err := b.startFilled(ctx, f, command)
		if err != nil {
			return nil, err
		}
		first, err1 := b.residentAfter(p, 0)
		later, err2 := b.residentAfter(p, wait)
		return []float64{first, later}, errors.Join(err1, err2)
	})
}

// reportSettled lets a server with strings settle, kills it and starts it again.
func (b bench) reportSettled(ctx context.Context) error {
	lines := costs(fmt.Sprintf("MiB with %d values of %d bytes, once idle", b.keys, syncedValueSize), "seconds from a restart to the first reply")
	return b.inTurns(lines, func(f *fleet, command []string) ([]float64, error) {
		p, err := b.startFilled(ctx, f, command)
		if err != nil {
			return nil, err
		}
		resident, err := b.residentAfter(p, settling)
		if err != nil {
			return nil, err
		}
		p.Kill()
		start := time.Now()
		if p, err = f.startIn(f.dirs[0], command); err != nil {
			return nil, err
		}
		err = tell(p.Addr, "GET", fmt.Sprintf(keyFormat, 0))
		return []float64{resident, time.Since(start).Seconds()}, err
	})
}

func (b bench) reportHashes(context.Context) error {
	var fields []string
	for i := range 10 {
		fields = append(fields, fmt.Sprint("field", i), value)
	}
	lines := costs(fmt.Sprintf("MiB with %d hashes of ten fields, once idle", b.keys/10))
	return b.inTurns(lines, func(f *fleet, command []string) ([]float64, error) {
		p, err := f.start(command)
		if err == nil {
			err = sendAll(p.Addr, b.keys/10, func(i int) []string { return append([]string{"HSET", fmt.Sprintf(keyFormat, i)}, fields...) })
		}
		if err != nil {
			return nil, err
		}
		resident, err := b.residentAfter(p, settling)
		return []float64{resident}, err
	})
}
