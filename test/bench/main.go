// Bench compares Moonsett with Redis and Valkey, its peers, at the same
// durability. It needs Linux, redis-benchmark and at least one peer.
//
//	go run ./test/bench [-appendfsync everysec] [-rows set,evalsha] [-pairs 60] [-self]
//	go run ./test/bench -peers redis-server,/opt/redis8/redis-server,valkey-server
//	go run ./test/bench -mode sustained | latency | idle | scale | lua
//	go run ./test/bench -mode memory [-rows written,settled,hashes] [-keys 1000000]
//	go run ./test/bench -mode replica [-rows set,evalsha] [-pairs 60]
//	go run ./test/bench -mode sync [-rows set,evalsha] [-pairs 60]
//	go run ./test/bench -mode fullsync [-keys 1000000]
//	go run ./test/bench -mode rebalance [-keys 100000]
//	go run ./test/bench -mode cluster [-nodes 30]
//	go run ./test/bench -mode stop [-pairs 10]
//	go run ./test/bench -mode store [-rows load,flush,stall,expire,burst] [-keys 1000000]
//	go run ./test/bench -mode profile
//
// A shared machine's speed drifts from second to second, so one long run of each
// server says little. Bench makes many rounds of short runs instead, and rotates
// the order. It finds the peer with the best median, and reports the median of
// the rounds' ratios to that peer. With -self, the first peer runs against itself,
// and the ratios show the error of the method.
//
// -program measures another build of Moonsett in place of this one. -against puts
// a build in place of the peers, so that one run gives ratios of after to before.
// The modes scale, sync, fullsync, stop and profile have no peers.
//
// docs/performance.md says what each mode measures.
//
// The servers keep their data under $TMPDIR, which should be on a real disk. The
// heading says what it is on, and how long a sync takes there.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// options are those of the command line.
type options struct {
	fsync, mode, rows          string
	program, against, peers    string
	keys, nodes, pairs, rounds int
	self                       bool
}

var modes = []string{"throughput", "sustained", "latency", "memory", "idle", "scale", "lua", "replica", "sync", "fullsync", "rebalance", "cluster", "stop", "store", "profile"}

func parseOptions(args []string) (o options, err error) {
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	flags.StringVar(&o.fsync, "appendfsync", "always", "the durability of all servers: always or everysec")
	flags.StringVar(&o.mode, "mode", "throughput", "what to measure: "+strings.Join(modes, ", "))
	flags.StringVar(&o.rows, "rows", "", "the workloads to run, of "+namesOf(workloads)+"; by default all, or set,evalsha with a replica; "+
		"for the mode memory, of "+namesOf(memorySections)+"; for the mode store, of "+namesOf(storeSections))
	flags.StringVar(&o.program, "program", "", "the path of a build of Moonsett to measure in place of this one")
	flags.StringVar(&o.against, "against", "", "the path of a build of Moonsett to be the rival in place of the peers")
	flags.StringVar(&o.peers, "peers", defaultPeers, "the programs to compare with, by name or path; one that is not installed is left out")
	flags.IntVar(&o.keys, "keys", 1_000_000, "the keys of a mode that fills a server; all sizes of the mode store scale with it")
	flags.IntVar(&o.nodes, "nodes", 30, "the nodes of the mode cluster")
	flags.IntVar(&o.pairs, "pairs", 60, "the rounds of short runs for each workload; or the seconds of the modes sustained, idle and profile, or the runs of lua and stop")
	flags.IntVar(&o.rounds, "rounds", 0, "how often to measure each server in the modes sustained, latency, memory, lua, rebalance and store; by default once, or three times for a load")
	flags.BoolVar(&o.self, "self", false, "run the first peer, or the rival, against itself, as a check of the method")
	_ = flags.Parse(args) // it exits on an error
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case o.fsync != "always" && o.fsync != "everysec":
		return o, errors.New("-appendfsync must be always or everysec")
	case o.pairs < 1 || o.keys < 0 || o.rounds < 0 || o.nodes < 6:
		return o, errors.New("-pairs must be at least 1, -keys and -rounds at least 0, and -nodes at least 6")
	case !slices.Contains(modes, o.mode):
		return o, fmt.Errorf("-mode must be one of %s", strings.Join(modes, ", "))
	case o.mode == "store" && o.keys < 1000:
		return o, errors.New("the mode store needs -keys of at least 1000")
	case o.self && o.program != "":
		return o, errors.New("-self leaves no place for -program")
	case o.against != "" && o.peers != defaultPeers:
		return o, errors.New("-against leaves no place for -peers")
	case (o.against != "" || o.self) && !o.hasPeers():
		return o, fmt.Errorf("the mode %s has no rival for -against or -self", o.mode)
	case o.mode == "replica" || o.mode == "sync":
		o.rows = cmp.Or(o.rows, "set,evalsha")
	}
	return o, nil
}

func (o options) hasPeers() bool {
	return !slices.Contains([]string{"scale", "sync", "fullsync", "stop", "profile"}, o.mode)
}

func run(ctx context.Context, args []string, out io.Writer) error {
	o, err := parseOptions(args)
	if err != nil {
		return err
	}
	servers, err := o.servers(out)
	if err != nil {
		return err
	}
	disk, err := describeDisk()
	if err != nil {
		return err
	}
	var names []string
	for _, s := range servers {
		names = append(names, s.name)
	}
	if _, err := fmt.Fprintf(out, "%s; appendfsync %s; %s\n", strings.Join(names, ", "), o.fsync, disk); err != nil {
		return err
	}
	return report(ctx, out, o, servers)
}

func report(ctx context.Context, out io.Writer, o options, servers []server) error {
	b := bench{out: out, servers: servers, keys: o.keys, rounds: o.rounds}
	ours, length := servers[0].command, time.Duration(o.pairs)*time.Second
	heading, row := throughputTable(servers)
	switch o.mode {
	case "fullsync":
		return reportFullSync(ctx, out, ours, o.keys)
	case "rebalance":
		return b.reportRebalance(ctx)
	case "cluster":
		return reportCluster(ctx, out, servers, o.nodes)
	case "stop":
		return reportStops(ctx, out, ours, o.pairs)
	case "profile":
		return recordProfile(ctx, out, ours, length)
	case "sustained":
		return b.reportSustained(ctx, length)
	case "latency":
		return b.reportLatency(ctx)
	case "memory":
		return b.report(ctx, memorySections, o.rows)
	case "idle":
		return b.reportIdle(ctx, length)
	case "lua":
		return b.reportLua(o.pairs)
	case "store":
		return b.report(ctx, storeSections, o.rows)
	case "scale":
		heading, row = scaleTable(ours)
	case "replica":
		heading, row = replicaTable(servers)
	case "sync":
		heading, row = syncTable(ours)
	}
	return printTable(ctx, out, o, heading, row)
}

func printTable(ctx context.Context, out io.Writer, o options, heading string, row rowMaker) error {
	all := workloads
	if o.mode == "scale" {
		all = scaledWorkloads
	}
	chosen, err := findRows(all, cmp.Or(o.rows, namesOf(all)))
	if err != nil {
		return err
	}
	// The heading waits for the first row, so that a failure prints no empty table.
	heading = fmt.Sprintf("%d connections, %d keys, %d rounds of runs of about %v\n\n%s", connections, keys, o.pairs, runTime, heading)
	for _, w := range chosen {
		text, err := row(ctx, w, o.pairs)
		if err != nil {
			return fmt.Errorf("%s: %w", w.title, err)
		}
		if _, err := io.WriteString(out, heading+text); err != nil {
			return err
		}
		heading = ""
	}
	return nil
}

// A rowMaker measures servers on a workload, and returns a line of a table.
type rowMaker func(ctx context.Context, w workload, rounds int) (string, error)

func throughputTable(servers []server) (heading string, row rowMaker) {
	const layout = "%-21s %6s %10s %9s %12s %10s %17s  %s\n"
	heading = fmt.Sprintf(layout, "", "ratio", "quartiles", "op/s", "peer's op/s", "CPU µs/op", "peer's CPU µs/op", "best peer (ratios to the others)")
	var setups []setup
	for _, s := range servers {
		setups = append(setups, setup{command: s.command})
	}
	return heading, func(ctx context.Context, w workload, rounds int) (string, error) {
		r, err := compare(ctx, w, rounds, setups...)
		if err != nil {
			return "", err
		}
		best := bestPeer(r.rates, higher)
		return fmt.Sprintf(layout, w.title, r.ratio(best), r.quartiles(best), r.rate(0), r.rate(best),
			fmt.Sprintf("%.1f", r.cpu[0]*1e6), fmt.Sprintf("%.1f", r.cpu[best]*1e6), servers[best].name+otherPeers(servers, best, r.ratio)), nil
	}
}

func findRows[Row fmt.Stringer](all []Row, names string) (found []Row, err error) {
	for name := range strings.SplitSeq(names, ",") {
		i := slices.IndexFunc(all, func(r Row) bool { return r.String() == name })
		if i < 0 {
			return nil, fmt.Errorf("-rows: %q is not one of %s", name, namesOf(all))
		}
		found = append(found, all[i])
	}
	return found, nil
}

func namesOf[Row fmt.Stringer](all []Row) string {
	var names []string
	for _, r := range all {
		names = append(names, r.String())
	}
	return strings.Join(names, ",")
}
