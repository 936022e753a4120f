package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// reportStops measures how long writes pause when a node of a shard of three gets SIGTERM.
func reportStops(ctx context.Context, out io.Writer, command []string, rounds int) error {
	text := fmt.Sprintf("seconds without a write, in %d stops each, with cluster-node-timeout 3000 and replication-ack sync\n", rounds)
	for _, kind := range []stopKind{
		{"a primary that is the leader", 0, 0}, {"a primary", 1, 1}, {"a replica that is the leader", 1, 0}, {"a replica", 0, 2},
	} {
		var pauses []float64
		for range rounds {
			pause, err := timeStop(ctx, command, kind)
			if err != nil {
				return fmt.Errorf("%s: %w", kind.title, err)
			}
			pauses = append(pauses, pause.Seconds())
		}
		text += fmt.Sprintf("%-30s median %.2f, longest %.2f\n", kind.title, median(pauses), slices.Max(pauses))
	}
	_, err := io.WriteString(out, text)
	return err
}

// A stopKind says which of the nodes is the primary, and which is stopped. The first founds the cluster, and so leads it.
type stopKind struct {
	title           string
	primary, victim int
}

func timeStop(ctx context.Context, command []string, kind stopKind) (longest time.Duration, err error) {
	var f fleet
	defer func() { err = errors.Join(err, f.close()) }()
	if err := f.startShardOfThree(ctx, command, kind.primary); err != nil {
		return 0, err
	}
	victim := f.servers[kind.victim]
	if leads(victim) != (kind.victim == 0) {
		return 0, errors.New("another node has become the leader")
	}
	exited := make(chan struct{})
	last := time.Now()
	victim.Signal(syscall.SIGTERM)
	go func() {
		_, _ = victim.Wait() // the writes tell of any failure
		close(exited)
	}()
	// The writes go on for a while after the exit, which may itself hold them up.
	for left, at := 50, kind.primary; left > 0; {
		err := until(ctx, func() bool {
			if ask(f.servers[at].Addr, "INCR", "n").Type == ':' {
				return true
			}
			at = (at + 1) % len(f.servers)
			return false
		})
		if err != nil {
			return 0, err
		}
		longest, last = max(longest, time.Since(last)), time.Now()
		select {
		case <-exited:
			left--
		case <-time.After(time.Millisecond):
		}
	}
	return longest, nil
}

func (f *fleet) startShardOfThree(ctx context.Context, command []string, primary int) error {
	for range 3 {
		p, err := f.startMember(append(slices.Clone(command), "--replication-ack", "sync"))
		if err == nil {
			err = tell(p.Addr, "CONFIG", "SET", "cluster-node-timeout", "3000")
		}
		if err != nil {
			return err
		}
	}
	host, port, _ := net.SplitHostPort(f.servers[0].Addr)
	owner := f.servers[primary]
	err := tell(owner.Addr, "CLUSTER", "ADDSLOTSRANGE", "0", "16383")
	for _, p := range f.servers[1:] {
		err = errors.Join(err, tell(p.Addr, "CLUSTER", "MEET", host, port))
	}
	for _, p := range slices.DeleteFunc(slices.Clone(f.servers), func(p *testbed.Process) bool { return p == owner }) {
		err = errors.Join(err, tell(p.Addr, "CLUSTER", "REPLICATE", ask(owner.Addr, "CLUSTER", "MYID").Text))
	}
	if err != nil {
		return err
	}
	return until(ctx, func() bool {
		_, rest, _ := strings.Cut(ask(owner.Addr, "CLUSTER", "INFO").Text, "cluster_voters:")
		voters, _, _ := strings.Cut(rest, "\r")
		return strings.Count(voters, ",") == 2 && strings.Contains(ask(owner.Addr, "INFO").Text, "in_sync_replicas:2")
	})
}
