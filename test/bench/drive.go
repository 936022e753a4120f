package main

import (
	"bytes"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"os/exec"
	"strconv"
	"sync"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// drive has redis-benchmark make one run, and returns its figures by name, such as rps. It
// fails at the first error reply.
//
// It gets no --threads: with them it notices the end of a run only four times a
// second, and counts the wait. Without, its clock is good to a millisecond.
func (s *subject) drive(ctx context.Context) (figures map[string]float64, err error) {
	host, port, _ := net.SplitHostPort(s.Addr)
	args := []string{
		"-h", host, "-p", port, "--csv", "-c", strconv.Itoa(s.clients), "-r", strconv.Itoa(s.keys),
		"-P", strconv.Itoa(s.pipeline), "-n", strconv.Itoa(s.requests),
	}
	// It would wait for ever for a server that has died.
	ctx, cancel := context.WithTimeout(ctx, testbed.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, "redis-benchmark", append(args, s.command...)...)
	var complaints bytes.Buffer
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("redis-benchmark: %w: %s", err, bytes.TrimSpace(complaints.Bytes()))
	}
	figures = map[string]float64{}
	if table, err := csv.NewReader(bytes.NewReader(out)).ReadAll(); err == nil && len(table) == 2 {
		for i, name := range table[0] {
			figures[name], _ = strconv.ParseFloat(table[1][i], 64) // the first is the command
		}
	}
	if rate := figures["rps"]; rate <= 0 || math.IsInf(rate, 0) {
		return nil, fmt.Errorf("redis-benchmark gave no rate: %q", out)
	}
	return figures, nil
}

// cycleLocks takes and releases locks in the best way that the server has, and returns the
// cycles a second. Each connection has keys of its own, so that none is refused.
func (s *subject) cycleLocks() (rate float64, err error) {
	fenced := !ask(s.Addr, "COMMAND", "INFO", "LOCK.ACQUIRE").Fits("[$nil]")
	var conns [connections]*testbed.Conn
	for i := range conns {
		if conns[i], err = testbed.Connect(s.Addr); err != nil {
			return 0, err
		}
		defer conns[i].Close()
	}
	var errs [connections]error
	var clients sync.WaitGroup
	start, sha := time.Now(), shaOf(unlock)
	for i, c := range conns {
		clients.Go(func() {
			for n := 0; n < s.requests/connections && errs[i] == nil; n++ {
				key := fmt.Sprintf(keyFormat, rand.N(s.keys/connections)*connections+i)
				take, release := []string{"SET", key, value, "NX", "PX", "30000"}, []string{"EVALSHA", sha, "1", key, value}
				if fenced {
					take, release = []string{"LOCK.ACQUIRE", key, value, "30000"}, []string{"LOCK.RELEASE", key, value}
				}
				_, err := c.Do(take...)
				if reply, _ := c.Do(release...); err != nil || reply.Int() != 1 {
					errs[i] = errors.Join(err, fmt.Errorf("the release is answered with %s", reply))
				}
			}
		})
	}
	clients.Wait()
	return float64(s.requests) / time.Since(start).Seconds(), errors.Join(errs[:]...)
}
