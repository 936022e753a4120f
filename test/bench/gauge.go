package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"
)

// A bench measures servers one after another, and prints a line for each figure.
type bench struct {
	out          io.Writer
	servers      []server
	keys, rounds int
}

// A section is the lines that one name in -rows stands for.
type section struct {
	name   string
	report func(bench, context.Context) error
}

func (s section) String() string { return s.name }

// report prints the sections that are named, or else all.
func (b bench) report(ctx context.Context, all []section, names string) error {
	chosen, err := findRows(all, cmp.Or(names, namesOf(all)))
	if err != nil {
		return err
	}
	for _, s := range chosen {
		if err := s.report(b, ctx); err != nil {
			return fmt.Errorf("%s: %w", s, err)
		}
	}
	return nil
}

const fullSize = 1_000_000 // the keys for which sizes and waits are given

// scaled shrinks or grows a size in step with the keys.
func (b bench) scaled(size int) int { return size * b.keys / fullSize }

// shortened cuts a wait in a run so small that it can only be a test.
func (b bench) shortened(wait time.Duration) time.Duration {
	const small = fullSize / 10
	return wait / small * time.Duration(min(b.keys, small))
}

// A line is one figure of a report.
type line struct {
	title string
	goal  goal
}

// costs returns lines for figures that are better when lower.
func costs(titles ...string) (lines []line) {
	for _, title := range titles {
		lines = append(lines, line{title, lower})
	}
	return lines
}

// A gauge starts servers with a command, and returns a figure for each line of a report.
type gauge func(f *fleet, command []string) ([]float64, error)

// inTurns measures each server anew in each round, and prints the medians.
func (b bench) inTurns(lines []line, measure gauge) error {
	figures := make([][][]float64, len(lines)) // by line, server and round
	for i := range figures {
		figures[i] = make([][]float64, len(b.servers))
	}
	for round := range max(b.rounds, 1) {
		for _, turn := range turns(len(b.servers), round) {
			var f fleet
			taken, err := measure(&f, b.servers[turn].command)
			if err = errors.Join(err, f.close()); err != nil {
				return fmt.Errorf("%s: %w", b.servers[turn].name, err)
			}
			for i, figure := range taken {
				figures[i][turn] = append(figures[i][turn], figure)
			}
		}
	}
	var text strings.Builder
	for i, l := range lines {
		text.WriteString(l.format(b.servers, figures[i]))
	}
	_, err := io.WriteString(b.out, text.String())
	return err
}

// format gives the median of each server's figures, and the ratio of the first's to the best peer's.
func (l line) format(servers []server, figures [][]float64) string {
	best := bestPeer(figures, l.goal)
	ours, theirs := median(figures[0]), median(figures[best])
	others := otherPeers(servers, best, func(peer int) string { return fmt.Sprintf("%.2f", median(figures[peer])) })
	return fmt.Sprintf("%-58s %10.2f, %s %10.2f, ratio %.3f%s\n", l.title, ours, servers[best].name, theirs, ours/theirs, others)
}
