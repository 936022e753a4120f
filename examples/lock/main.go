// Lock guards a counter with a redsync lock. Each worker reads the counter and
// writes it back, which without the lock would lose updates.
//
//	go run ./examples/lock
package main

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/go-redsync/redsync/v4"
	"github.com/go-redsync/redsync/v4/redis/goredis/v9"
	"github.com/redis/go-redis/v9"

	"github.com/moonsett/moonsett/examples/internal/embedded"
)

func main() { embedded.Main(run) }

func run(ctx context.Context, client *redis.Client) error {
	locks := redsync.New(goredis.NewPool(client))
	if err := client.Set(ctx, "counter", 0, 0).Err(); err != nil {
		return err
	}

	const workers = 20
	errs := make([]error, workers)
	var running sync.WaitGroup
	for i := range workers {
		running.Go(func() { errs[i] = increment(ctx, client, locks) })
	}
	running.Wait()
	if err := errors.Join(errs...); err != nil {
		return err
	}

	total, err := client.Get(ctx, "counter").Int()
	if err != nil {
		return err
	}
	fmt.Printf("%d workers counted to %d\n", workers, total)
	return nil
}

func increment(ctx context.Context, client *redis.Client, locks *redsync.Redsync) (err error) {
	// The expiry frees the lock if its holder dies. The work must take less.
	mutex := locks.NewMutex("lock:counter",
		redsync.WithExpiry(time.Minute), redsync.WithTries(1000), redsync.WithRetryDelay(20*time.Millisecond))
	if err := mutex.LockContext(ctx); err != nil {
		return err
	}
	defer func() {
		_, unlockErr := mutex.UnlockContext(ctx)
		err = errors.Join(err, unlockErr)
	}()

	n, err := client.Get(ctx, "counter").Int()
	if err != nil {
		return err
	}
	return client.Set(ctx, "counter", n+1, 0).Err()
}
