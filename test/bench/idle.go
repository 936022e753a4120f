package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// reportIdle measures the CPU of servers that hold data and get no request. Since they
// hardly disturb each other, it watches all at once.
func (b bench) reportIdle(ctx context.Context, length time.Duration) (err error) {
	var f fleet
	defer func() { err = errors.Join(err, f.close()) }()
	for _, s := range b.servers {
		idler, err := b.startIdle(ctx, &f, s.command)
		if err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
		defer idler.Close()
	}
	time.Sleep(b.shortened(settling))
	before, err := cpuTimes(f.servers)
	if err != nil {
		return err
	}
	time.Sleep(length)
	after, err := cpuTimes(f.servers)
	if err != nil {
		return err
	}
	var figures [][]float64
	for i := range after {
		figures = append(figures, []float64{100 * (after[i] - before[i]) / length.Seconds()})
	}
	l := line{fmt.Sprintf("%% of a core, idle for %v with %d keys", length, b.keys), lower}
	_, err = io.WriteString(b.out, l.format(b.servers, figures))
	return err
}

// startIdle starts a server with strings, of which a hundredth expire in a day, and returns a
// connection to it.
func (b bench) startIdle(ctx context.Context, f *fleet, command []string) (*testbed.Conn, error) {
	p, err := b.startFilled(ctx, f, command)
	if err == nil {
		err = sendAll(p.Addr, b.keys/100, func(i int) []string { return []string{"EXPIRE", fmt.Sprintf(keyFormat, i), "86400"} })
	}
	if err != nil {
		return nil, err
	}
	return testbed.Connect(p.Addr)
}
