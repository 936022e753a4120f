package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/moonsett/moonsett/test/testbed"
)

// cpuTime returns the seconds that servers have used, with the children that Redis
// rewrites its log in.
func cpuTime(servers ...*testbed.Process) (seconds float64, err error) {
	const ticksPerSecond = 100
	for _, p := range servers {
		// This is the id of a process's CPU clock. The ticks below are too coarse for an idle one.
		var own unix.Timespec
		if err := unix.ClockGettime(int32(^p.Pid()<<3|2), &own); err != nil {
			return 0, fmt.Errorf("read a server's CPU clock: %w", err)
		}
		seconds += time.Duration(own.Nano()).Seconds()
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.Pid()))
		if err != nil {
			return 0, err
		}
		// These are cutime and cstime. The name before them may hold spaces.
		for _, field := range strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))[13:15] {
			ticks, err := strconv.ParseFloat(field, 64)
			if err != nil {
				return 0, err
			}
			seconds += ticks / ticksPerSecond
		}
	}
	return seconds, nil
}

// cpuTimes returns the cpuTime of each server.
func cpuTimes(servers []*testbed.Process) (seconds []float64, err error) {
	seconds = make([]float64, len(servers))
	for i, p := range servers {
		if seconds[i], err = cpuTime(p); err != nil {
			return nil, err
		}
	}
	return seconds, nil
}

// anonymousMemory returns the resident bytes of a process that no file backs.
func anonymousMemory(p *testbed.Process) (bytes float64, err error) {
	kib, err := procFigure(p, "status", "RssAnon")
	return kib * 1024, err
}

// peakMemory samples a server's anonymous memory until some work is done.
func peakMemory(p *testbed.Process, work func() error) (peak float64, err error) {
	finished := make(chan error, 1)
	go func() { finished <- work() }()
	for done := false; !done; {
		now, _ := anonymousMemory(p) // if it has died, the work fails
		peak = max(peak, now)
		select {
		case err = <-finished:
			done = true
		case <-time.After(5 * time.Millisecond):
		}
	}
	return peak, err
}

// bytesWritten returns what a server has written to disk, with the children that it has waited for.
func bytesWritten(p *testbed.Process) (float64, error) { return procFigure(p, "io", "write_bytes") }

func procFigure(p *testbed.Process, file, name string) (figure float64, err error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.Pid(), file))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(text), "\n"+name+":")
	if _, err := fmt.Sscan(rest, &figure); err != nil {
		return 0, fmt.Errorf("%s: %w", name, err)
	}
	return figure, nil
}

// diskInUse returns the bytes of the blocks under a folder. Sizes would count the holes in sparse files.
func diskInUse(dir string) (bytes float64, err error) {
	const blockSize = 512
	err = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			bytes += blockSize * float64(info.Sys().(*syscall.Stat_t).Blocks)
		} else if errors.Is(err, fs.ErrNotExist) {
			return nil // the server has just removed it
		}
		return err
	})
	return bytes, err
}

const quietWindow = 4 * time.Second // it outlasts the wait before a fold

// awaitQuiet waits until a server has done the work that it has put off: for a whole
// window it writes nothing, and uses next to no CPU.
func awaitQuiet(ctx context.Context, p *testbed.Process, window time.Duration) error {
	const idle = 0.1
	ctx, cancel := context.WithTimeout(ctx, 5*testbed.Patience)
	defer cancel()
	for cpuBefore, writtenBefore := math.Inf(-1), 0.0; ctx.Err() == nil; time.Sleep(window) {
		// The work of Redis's child is counted only once it has ended.
		rewriting := strings.Contains(ask(p.Addr, "INFO", "persistence").Text, "aof_rewrite_in_progress:1")
		cpu, err1 := cpuTime(p)
		written, err2 := bytesWritten(p)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		if !rewriting && cpu-cpuBefore < idle && written == writtenBefore {
			return nil
		}
		cpuBefore, writtenBefore = cpu, written
	}
	return fmt.Errorf("wait until the server is quiet: %w", ctx.Err())
}
