package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// startMember runs a node that is a cluster of one.
func (f *fleet) startMember(command []string) (*testbed.Process, error) {
	busPort, err := testbed.FreePort()
	if err != nil {
		return nil, err
	}
	return f.start(slices.Concat(command, []string{
		"--cluster-enabled", "yes", "--cluster-port", busPort, "--cluster-node-timeout", "2000", "--repl-diskless-sync-delay", "0",
	}))
}

// startCluster returns how long redis-cli took to make one of new nodes, with a replica for
// each primary, until all were serving and replicating.
func (f *fleet) startCluster(ctx context.Context, command []string, nodes int) (took time.Duration, err error) {
	create := []string{"create", "--cluster-replicas", "1"}
	for range nodes {
		p, err := f.startMember(command)
		if err != nil {
			return 0, err
		}
		create = append(create, p.Addr)
	}
	start := time.Now()
	if err := manage(ctx, create...); err != nil {
		return 0, err
	}
	err = f.awaitHealth(ctx)
	return time.Since(start), err
}

func (f *fleet) awaitHealth(ctx context.Context) error {
	for _, p := range f.servers {
		err := until(ctx, func() bool {
			role := ask(p.Addr, "INFO", "replication").Text
			return strings.Contains(ask(p.Addr, "CLUSTER", "INFO").Text, "cluster_state:ok") &&
				(strings.Contains(role, "state=online") || strings.Contains(role, "master_link_status:up"))
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// startShard returns the primary of a cluster of two.
func (f *fleet) startShard(ctx context.Context, command []string) (*testbed.Process, error) {
	primary, err1 := f.startMember(command)
	replica, err2 := f.startMember(command)
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	host, port, _ := net.SplitHostPort(primary.Addr)
	err := errors.Join(
		tell(primary.Addr, "CLUSTER", "ADDSLOTSRANGE", "0", "16383"),
		tell(replica.Addr, "CLUSTER", "MEET", host, port),
		tell(replica.Addr, "CLUSTER", "REPLICATE", ask(primary.Addr, "CLUSTER", "MYID").Text))
	if err != nil {
		return nil, err
	}
	return primary, until(ctx, func() bool { return strings.Contains(ask(primary.Addr, "INFO").Text, "in_sync_replicas:1") })
}

func manage(ctx context.Context, args ...string) error {
	out, err := exec.CommandContext(ctx, "redis-cli", slices.Concat([]string{"--cluster"}, args, []string{"--cluster-yes"})...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("redis-cli --cluster %s: %w: %s", args[0], err, out[max(len(out)-500, 0):])
	}
	return nil
}

func until(ctx context.Context, holds func() bool) error {
	ctx, cancel := context.WithTimeout(ctx, testbed.Patience)
	defer cancel()
	for !holds() && ctx.Err() == nil {
		time.Sleep(5 * time.Millisecond)
	}
	return ctx.Err()
}

func syncTable(command []string) (heading string, row rowMaker) {
	const layout = "%-21s %12s %12s %12s %12s\n"
	heading = fmt.Sprintf(layout, "", "sync ÷ async", "quartiles", "sync op/s", "async op/s")
	return heading, func(ctx context.Context, w workload, rounds int) (string, error) {
		sync := append(slices.Clone(command), "--replication-ack", "sync")
		r, err := compare(ctx, w, rounds, setup{command: sync, company: inShard}, setup{command: command, company: inShard})
		if err != nil {
			return "", err
		}
		return fmt.Sprintf(layout, w.title, r.ratio(1), r.quartiles(1), r.rate(0), r.rate(1)), nil
	}
}

// reportRebalance times redis-cli as it gives a fourth shard its 4,096 slots.
func (b bench) reportRebalance(ctx context.Context) error {
	title := fmt.Sprintf("seconds to move 4096 slots, of a cluster with %d keys", b.keys)
	return b.inTurns(costs(title), func(f *fleet, command []string) ([]float64, error) {
		took, err := timeRebalance(ctx, f, command, b.keys)
		return []float64{took.Seconds()}, err
	})
}

func timeRebalance(ctx context.Context, f *fleet, command []string, count int) (took time.Duration, err error) {
	if _, err := f.startCluster(ctx, command, 6); err != nil {
		return 0, err
	}
	for _, p := range f.servers[:3] {
		// Each takes the keys that are in its slots.
		if err := sendAll(p.Addr, count, func(i int) []string { return []string{"SET", fmt.Sprintf(keyFormat, i), value} }); err != nil {
			return 0, err
		}
	}
	seed := f.servers[0].Addr
	primary, err1 := f.startMember(command)
	replica, err2 := f.startMember(command)
	if err := errors.Join(err1, err2); err != nil {
		return 0, err
	}
	if err := manage(ctx, "add-node", primary.Addr, seed); err != nil {
		return 0, err
	}
	id := ask(primary.Addr, "CLUSTER", "MYID").Text
	time.Sleep(3 * time.Second) // for Redis's gossip, here and below
	if err := errors.Join(manage(ctx, "add-node", replica.Addr, seed, "--cluster-slave", "--cluster-master-id", id), f.awaitHealth(ctx)); err != nil {
		return 0, err
	}
	time.Sleep(3 * time.Second)
	start := time.Now()
	err = manage(ctx, "rebalance", seed, "--cluster-use-empty-masters")
	return time.Since(start), err
}

// reportCluster measures how a cluster forms, idles and fails over.
func reportCluster(ctx context.Context, out io.Writer, servers []server, nodes int) error {
	for _, s := range servers {
		text, err := measureCluster(ctx, s.command, nodes)
		if err != nil {
			return err
		}
		if _, err := fmt.Fprintf(out, "%s, %d nodes, cluster-node-timeout 2000\n%s", s.name, nodes, text); err != nil {
			return err
		}
	}
	return nil
}

func measureCluster(ctx context.Context, command []string, nodes int) (text string, err error) {
	const idleTime = 5 * time.Second
	var f fleet
	defer func() { err = errors.Join(err, f.close()) }()
	formed, err := f.startCluster(ctx, command, nodes)
	if err != nil {
		return "", err
	}
	time.Sleep(idleTime)
	bytesBefore, err1 := loopbackBytes()
	cpuBefore, err2 := cpuTime(f.servers...)
	time.Sleep(idleTime)
	bytes, err3 := loopbackBytes()
	cpu, err4 := cpuTime(f.servers...)
	perNode := float64(nodes) * idleTime.Seconds()
	text = fmt.Sprintf("  formed in %.1f s\n  idle: %.1f kB/s and %.1f%% of a core for each node\n",
		formed.Seconds(), (bytes-bytesBefore)/1000/perNode, 100*(cpu-cpuBefore)/perNode)
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return "", err
	}

	// redis-cli has made the first nodes the primaries. Redis has no leader, and so loses two of them.
	primaries := slices.Clone(f.servers[:nodes/2])
	for _, wanted := range []bool{true, false} {
		i := slices.IndexFunc(primaries, func(p *testbed.Process) bool { return leads(p) == wanted })
		victim := primaries[max(i, 0)]
		title := map[bool]string{true: "a primary that is the leader", false: "a primary"}[leads(victim)]
		took, err := timeFailover(ctx, victim)
		if err != nil {
			return "", err
		}
		text += fmt.Sprintf("  writes resume %.1f s after the kill of %s\n", took.Seconds(), title)
		primaries = slices.DeleteFunc(primaries, func(p *testbed.Process) bool { return p == victim })
		time.Sleep(idleTime)
	}
	return text, nil
}

func leads(p *testbed.Process) bool {
	return strings.Contains(ask(p.Addr, "CLUSTER", "INFO").Text, "cluster_leader:"+ask(p.Addr, "CLUSTER", "MYID").Text)
}

func timeFailover(ctx context.Context, primary *testbed.Process) (time.Duration, error) {
	key := ""
	for !ask(primary.Addr, "SET", key, value).Fits("+OK") && len(key) < 10000 {
		key += "k"
	}
	replicas := ask(primary.Addr, "ROLE").Items
	if len(replicas) < 3 || len(replicas[2].Items) == 0 {
		return 0, errors.New("a primary has no replica")
	}
	replica := strings.Join(replicas[2].Items[0].Strings()[:2], ":")
	start := time.Now()
	primary.Kill()
	err := until(ctx, func() bool { return ask(replica, "SET", key, value).Fits("+OK") })
	return time.Since(start), err
}

// loopbackBytes counts those of the whole machine, with their headers.
func loopbackBytes() (bytes float64, err error) {
	table, err := os.ReadFile("/proc/net/dev")
	if err == nil {
		_, row, _ := strings.Cut(string(table), "lo:")
		_, err = fmt.Sscan(row, &bytes)
	}
	return bytes, err
}
