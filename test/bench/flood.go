package main

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/test/testbed"
)

// A flood is SETs of distinct keys, to values that do not compress. redis-benchmark would
// repeat both.
type flood struct {
	count, size           int
	connections, pipeline int
}

// send returns how long the server took. It fails at the first error reply.
func (fl flood) send(ctx context.Context, addr string) (time.Duration, error) {
	// Values are cut from one pool, to leave the cores to the server.
	pool := noise(fl.size + 16<<20)
	var clients sync.WaitGroup
	errs, start := make([]error, fl.connections), time.Now()
	for i := range errs {
		clients.Go(func() { errs[i] = fl.sendPart(ctx, addr, pool, fl.count*i/len(errs), fl.count*(i+1)/len(errs)) })
	}
	clients.Wait()
	return time.Since(start), cmp.Or(errs...)
}

// sendPart sets a range of the keys on one connection, with one write for each pipeline.
func (fl flood) sendPart(ctx context.Context, addr, pool string, first, end int) error {
	c, err := testbed.Connect(addr)
	if err != nil {
		return err
	}
	defer c.Close()
	var requests resp.Buffer
	for ; first < end && ctx.Err() == nil; first += fl.pipeline {
		depth := min(fl.pipeline, end-first)
		requests.Truncate(0)
		for i := range depth {
			requests.Command("SET", fmt.Sprintf(keyFormat, first+i), pool[rand.N(len(pool)-fl.size):][:fl.size])
		}
		if err := c.SetWriteDeadline(time.Now().Add(testbed.Patience)); err != nil {
			return err
		}
		if _, err := c.Write(requests.Bytes()); err != nil {
			return err
		}
		for range depth {
			if err := checkSet(c.Receive()); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

// slowestSet sets one new key after another, at least once, and returns the longest that any took.
func slowestSet(addr, prefix, value string, more func(done int) bool) (slowest time.Duration, err error) {
	c, err := testbed.Connect(addr)
	if err != nil {
		return 0, err
	}
	defer c.Close()
	for i := 0; err == nil && (i == 0 || more(i)); i++ {
		start := time.Now()
		err = checkSet(c.Do("SET", fmt.Sprint(prefix, i), value))
		slowest = max(slowest, time.Since(start))
	}
	return slowest, err
}

func checkSet(reply testbed.Reply, err error) error {
	if err == nil && reply.Text != "OK" {
		err = fmt.Errorf("SET: %s", reply)
	}
	return err
}

// noise returns bytes that do not compress.
func noise(size int) string {
	bytes := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(bytes) // it never fails
	return string(bytes)
}
