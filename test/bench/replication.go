package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
)

func replicaTable(servers []server) (heading string, row rowMaker) {
	const title, cells = "%-21s", " %29s %14s"
	heading = fmt.Sprintf(title, "")
	var comparisons [][]setup
	for _, s := range servers {
		heading += fmt.Sprintf(cells, "a replica costs "+s.name, "quartiles")
		comparisons = append(comparisons, []setup{{command: s.command, company: withReplica}, {command: s.command}})
	}
	return heading + "\n", func(ctx context.Context, w workload, rounds int) (string, error) {
		results, err := compareEach(ctx, w, rounds, comparisons...)
		if err != nil {
			return "", err
		}
		text := fmt.Sprintf(title, w.title)
		for _, r := range results {
			lost := func(q float64) string { return fmt.Sprintf("%.0f%%", 100*(1-quantile(r.ratios(1), 1-q))) }
			text += fmt.Sprintf(cells, lost(0.5), lost(0.25)+" to "+lost(0.75))
		}
		return text + "\n", nil
	}
}

const syncedValueSize = 100

// reportFullSync samples a primary's anonymous memory while a replica copies it.
// Files that it maps are left out, since the system can take those pages back.
func reportFullSync(ctx context.Context, out io.Writer, command []string, count int) (err error) {
	var f fleet
	defer func() { err = errors.Join(err, f.close()) }()
	primary, err := f.start(command)
	if err != nil {
		return err
	}
	size, err := fill(ctx, primary.Addr, count)
	if err != nil {
		return err
	}
	// Garbage from the writes would leave the sync room that it does not have after a start.
	primary.Kill()
	if primary, err = f.startIn(f.dirs[0], command); err != nil {
		return err
	}

	before, err := anonymousMemory(primary)
	if err != nil {
		return err
	}
	peak, err := peakMemory(primary, func() error { return f.startReplica(ctx, command, primary) })
	if err != nil {
		return err
	}
	const mib = 1 << 20
	_, err = fmt.Fprintf(out, "%d keys with values of %d bytes, in all %.1f MiB\nbefore %8.1f MiB\npeak   %8.1f MiB\nadded  %8.1f MiB, %.0f%% of the data\n",
		count, syncedValueSize, size/mib, before/mib, peak/mib, (peak-before)/mib, 100*(peak-before)/size)
	return err
}

// fill writes keys whose values do not compress, and returns the bytes of both.
func fill(ctx context.Context, addr string, count int) (size float64, err error) {
	const perCommand = 1000
	random, value := rand.NewChaCha8([32]byte{}), make([]byte, syncedValueSize)
	for i := 0; i < count && err == nil; {
		command := []string{"MSET"}
		for end := min(i+perCommand, count); i < end; i++ {
			_, _ = random.Read(value) // it never fails
			key := fmt.Sprintf(keyFormat, i)
			command, size = append(command, key, string(value)), size+float64(len(key)+len(value))
		}
		err = errors.Join(tell(addr, command...), ctx.Err())
	}
	if err != nil {
		return 0, err
	}
	return size, tell(addr, "SAVE") // which waits until all is on disk
}
