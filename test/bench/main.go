// Bench compares Moonsett's throughput with that of redis-server at the same
// durability. It needs Linux, redis-server and redis-benchmark.
//
//	go run ./test/bench [-appendfsync everysec] [-rows set,evalsha] [-pairs 60] [-self]
//	go run ./test/bench -mode sustained | latency | memory | scale | lua
//	go run ./test/bench -mode replica [-rows set,evalsha] [-pairs 60]
//	go run ./test/bench -mode sync [-rows set,evalsha] [-pairs 60]
//	go run ./test/bench -mode fullsync [-keys 1000000]
//	go run ./test/bench -mode rebalance [-keys 100000]
//	go run ./test/bench -mode cluster [-nodes 30]
//	go run ./test/bench -mode stop [-pairs 10]
//	go run ./test/bench -mode store [-rows load,flush,stall,expire,burst] [-keys 1000000]
//
// A shared machine's speed drifts from second to second, so one long run of each
// server says little. Bench makes many short pairs of runs instead, swaps the
// order in every pair, and reports the median of the pairs' ratios. With -self,
// the rival runs against itself, and the ratios show the error of the method.
//
// -program measures another build of Moonsett in place of this one. -against puts
// a build in place of redis-server, so that one run gives ratios of after to before.
// The modes scale, sync, fullsync and stop have no rival to replace.
//
// docs/performance.md says what each mode measures.
//
// The servers keep their data under $TMPDIR, which should be on a real disk.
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
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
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
	fsync, mode, rows  string
	program, against   string
	keys, nodes, pairs int
	self               bool
}

var modes = []string{"throughput", "sustained", "latency", "memory", "scale", "lua", "replica", "sync", "fullsync", "rebalance", "cluster", "stop", "store"}

func parseOptions(args []string) (o options, err error) {
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	flags.StringVar(&o.fsync, "appendfsync", "always", "the durability of both servers: always or everysec")
	flags.StringVar(&o.mode, "mode", "throughput", "what to measure: "+strings.Join(modes, ", "))
	flags.StringVar(&o.rows, "rows", "", "the workloads to run, of "+namesOf(workloads)+"; by default all, or set,evalsha with a replica; for the mode store, of "+namesOf(storeRows))
	flags.StringVar(&o.program, "program", "", "the path of a build of Moonsett to measure in place of this one")
	flags.StringVar(&o.against, "against", "", "the path of a build of Moonsett to be the rival in place of redis-server")
	flags.IntVar(&o.keys, "keys", 1_000_000, "the keys of a mode that fills a server; all sizes of the mode store scale with it")
	flags.IntVar(&o.nodes, "nodes", 30, "the nodes of the mode cluster")
	flags.IntVar(&o.pairs, "pairs", 60, "the pairs of runs for each workload; or the seconds of the mode sustained, or the runs of lua and stop")
	flags.BoolVar(&o.self, "self", false, "run the rival against itself, as a check of the method")
	_ = flags.Parse(args) // it exits on an error
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case o.fsync != "always" && o.fsync != "everysec":
		return o, errors.New("-appendfsync must be always or everysec")
	case o.pairs < 1 || o.keys < 0 || o.nodes < 6:
		return o, errors.New("-pairs must be at least 1, -keys at least 0, and -nodes at least 6")
	case !slices.Contains(modes, o.mode):
		return o, fmt.Errorf("-mode must be one of %s", strings.Join(modes, ", "))
	case o.mode == "store" && o.keys < 1000:
		return o, errors.New("the mode store needs -keys of at least 1000")
	case o.self && o.program != "":
		return o, errors.New("-self leaves no place for -program")
	case o.against != "" && slices.Contains([]string{"scale", "sync", "fullsync", "stop"}, o.mode):
		return o, fmt.Errorf("the mode %s has no rival for -against to replace", o.mode)
	case o.mode == "replica" || o.mode == "sync":
		o.rows = cmp.Or(o.rows, "set,evalsha")
	}
	return o, nil
}

const redisServer = "redis-server"

// commands returns those that start the server to measure, and its rival.
func (o options) commands() (commands [2][]string, err error) {
	programs := [2]string{o.program, cmp.Or(o.against, redisServer)}
	if o.self {
		programs[0] = programs[1]
	} else if o.program == "" {
		if programs[0], err = testbed.Build(false); err != nil {
			return commands, err
		}
	}
	for i, program := range programs {
		// A server starts in a folder of its own, where a relative path would lead nowhere.
		if program != redisServer {
			if program, err = filepath.Abs(program); err != nil {
				return commands, err
			}
		}
		commands[i] = []string{program, "--bind", "127.0.0.1", "--appendonly", "yes", "--save", "", "--appendfsync", o.fsync}
	}
	return commands, nil
}

// labels returns what reports call the two servers.
func labels(commands [2][]string) [2]string {
	names := [2]string{"Moonsett", "Rival"}
	for i, command := range commands {
		if command[0] == redisServer {
			names[i] = "Redis"
		}
	}
	return names
}

func run(ctx context.Context, args []string, out io.Writer) error {
	o, err := parseOptions(args)
	if err != nil {
		return err
	}
	commands, err := o.commands()
	if err != nil {
		return err
	}
	heading, row := throughputTable(labels(commands))
	switch o.mode {
	case "fullsync":
		return reportFullSync(ctx, out, commands[0], o.keys)
	case "rebalance":
		return reportRebalance(ctx, out, commands, o.keys)
	case "cluster":
		return reportCluster(ctx, out, commands, o.nodes)
	case "stop":
		return reportStops(ctx, out, commands[0], o.pairs)
	case "sustained":
		return reportSustained(ctx, out, commands, time.Duration(o.pairs)*time.Second)
	case "latency":
		return reportLatency(ctx, out, commands)
	case "memory":
		return reportMemory(ctx, out, commands, o.keys)
	case "lua":
		return reportLua(out, commands, o.pairs)
	case "store":
		return reportStore(ctx, out, commands, o.keys, o.rows)
	case "scale":
		heading, row = scaleTable()
	case "replica":
		heading, row = replicaTable(labels(commands))
	case "sync":
		heading, row = syncTable()
	}
	return printTable(ctx, out, o, commands, heading, row)
}

func printTable(ctx context.Context, out io.Writer, o options, commands [2][]string, heading string, row rowMaker) error {
	all := workloads
	if o.mode == "scale" {
		all = scaledWorkloads
	}
	chosen, err := findRows(all, cmp.Or(o.rows, namesOf(all)))
	if err != nil {
		return err
	}
	// The heading waits for the first row, so that a failure prints no empty table.
	heading = fmt.Sprintf("appendfsync %s, %d connections, %d keys, %d pairs of runs of about %v\n\n%s",
		o.fsync, connections, keys, o.pairs, runTime, heading)
	for _, w := range chosen {
		text, err := row(ctx, w, commands, o.pairs)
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

// A rowMaker measures two kinds of server on a workload, and returns a line of a table.
type rowMaker func(ctx context.Context, w workload, commands [2][]string, pairs int) (string, error)

func throughputTable(names [2]string) (heading string, row rowMaker) {
	const layout = "%-21s %6s %12s %15s %12s %19s %16s\n"
	heading = fmt.Sprintf(layout, "", "ratio", "quartiles", names[0]+" op/s", names[1]+" op/s", names[0]+" CPU µs/op", names[1]+" CPU µs/op")
	return heading, func(ctx context.Context, w workload, commands [2][]string, pairs int) (string, error) {
		r, err := compare(ctx, w, [2]setup{{command: commands[0]}, {command: commands[1]}}, pairs)
		if err != nil {
			return "", err
		}
		return fmt.Sprintf(layout, w.title, r.median(), r.quartiles(), r.rate(0), r.rate(1),
			fmt.Sprintf("%.1f", r.cpu[0]*1e6), fmt.Sprintf("%.1f", r.cpu[1]*1e6)), nil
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
