// Bench compares Moonsett's throughput with that of redis-server at the same
// durability. It needs Linux, redis-server and redis-benchmark.
//
//	go run ./test/bench [-appendfsync everysec] [-rows set,evalsha] [-pairs 60] [-self]
//	go run ./test/bench -mode replica [-rows set,evalsha] [-pairs 60]
//	go run ./test/bench -mode fullsync [-keys 1000000]
//
// A shared machine's speed drifts from second to second, so one long run of each
// server says little. Bench makes many short pairs of runs instead, swaps the
// order in every pair, and reports the median of the pairs' ratios. With -self,
// Redis runs against itself, and the ratios show the error of the method.
//
// The mode replica pairs each server with a copy of itself that has a replica, and
// reports the share of the throughput which that costs. The mode fullsync reports
// how much a full sync adds to the memory of a Moonsett primary.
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
	"slices"
	"strings"
	"syscall"

	"github.com/moonsett/moonsett/internal/testbed"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, out io.Writer) error {
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	fsync := flags.String("appendfsync", "always", "the durability of both servers: always or everysec")
	mode := flags.String("mode", "throughput", "what to measure: throughput, replica or fullsync")
	rows := flags.String("rows", "", "the workloads to run, of "+workloadNames()+"; by default all, or set,evalsha for a replica")
	syncedKeys := flags.Int("keys", 1_000_000, "the keys of a full sync")
	pairs := flags.Int("pairs", 60, "the pairs of runs for each workload")
	self := flags.Bool("self", false, "run Redis against itself, as a check of the method")
	_ = flags.Parse(args) // it exits on an error
	switch {
	case flags.NArg() > 0:
		return fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case *fsync != "always" && *fsync != "everysec":
		return errors.New("-appendfsync must be always or everysec")
	case *pairs < 1:
		return errors.New("-pairs must be at least 1")
	case *syncedKeys < 1:
		return errors.New("-keys must be at least 1")
	case *mode != "throughput" && *mode != "replica" && *mode != "fullsync":
		return errors.New("-mode must be throughput, replica or fullsync")
	case *mode == "replica":
		*rows = cmp.Or(*rows, "set,evalsha")
	}
	chosen, err := findWorkloads(cmp.Or(*rows, workloadNames()))
	if err != nil {
		return err
	}

	name, program := "Redis", "redis-server"
	if !*self {
		name = "Moonsett"
		if program, err = testbed.Build(false); err != nil {
			return err
		}
	}
	settings := []string{"--bind", "127.0.0.1", "--appendonly", "yes", "--save", "", "--appendfsync", *fsync}
	commands := [2][]string{slices.Concat([]string{program}, settings), slices.Concat([]string{"redis-server"}, settings)}

	if *mode == "fullsync" {
		return reportFullSync(ctx, out, commands[0], *syncedKeys)
	}
	heading, row := throughputTable(name)
	if *mode == "replica" {
		heading, row = replicaTable(name)
	}
	// The heading waits for the first row, so that a failure prints no empty table.
	heading = fmt.Sprintf("appendfsync %s, %d connections, %d keys, %d pairs of runs of about %v\n\n%s",
		*fsync, connections, keys, *pairs, runTime, heading)
	for _, w := range chosen {
		text, err := row(ctx, w, commands, *pairs)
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

func throughputTable(name string) (heading string, row rowMaker) {
	const layout = "%-21s %6s %12s %15s %12s %19s %16s\n"
	heading = fmt.Sprintf(layout, "", "ratio", "quartiles", name+" op/s", "Redis op/s", name+" CPU µs/op", "Redis CPU µs/op")
	return heading, func(ctx context.Context, w workload, commands [2][]string, pairs int) (string, error) {
		r, err := compare(ctx, w, [2]setup{{command: commands[0]}, {command: commands[1]}}, pairs)
		if err != nil {
			return "", err
		}
		return fmt.Sprintf(layout, w.title, fmt.Sprintf("%.2f", quantile(r.ratios, 0.5)),
			fmt.Sprintf("%.2f-%.2f", quantile(r.ratios, 0.25), quantile(r.ratios, 0.75)),
			fmt.Sprintf("%.0f", quantile(r.rates[0], 0.5)), fmt.Sprintf("%.0f", quantile(r.rates[1], 0.5)),
			fmt.Sprintf("%.1f", r.cpu[0]*1e6), fmt.Sprintf("%.1f", r.cpu[1]*1e6)), nil
	}
}

func findWorkloads(names string) (found []workload, err error) {
	for name := range strings.SplitSeq(names, ",") {
		i := slices.IndexFunc(workloads, func(w workload) bool { return w.name == name })
		if i < 0 {
			return nil, fmt.Errorf("-rows: %q is not one of %s", name, workloadNames())
		}
		found = append(found, workloads[i])
	}
	return found, nil
}

func workloadNames() string {
	var names []string
	for _, w := range workloads {
		names = append(names, w.name)
	}
	return strings.Join(names, ",")
}
