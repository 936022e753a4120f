// Transfer moves money with WATCH and MULTI. Ten transfers of 30 race for a
// balance of 100, and exactly three of them succeed.
//
//	go run ./examples/transfer
package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/redis/go-redis/v9"

	"github.com/moonsett/moonsett/examples/internal/embedded"
)

var errNoFunds = errors.New("not enough money")

func main() { embedded.Main(run) }

func run(ctx context.Context, client *redis.Client) error {
	if err := client.MSet(ctx, "ann", 100, "bob", 0).Err(); err != nil {
		return err
	}

	const transfers = 10
	outcomes := make(chan error, transfers)
	for range transfers {
		go func() { outcomes <- transfer(ctx, client, "ann", "bob", 30) }()
	}
	refused := 0
	for range transfers {
		if err := <-outcomes; errors.Is(err, errNoFunds) {
			refused++
		} else if err != nil {
			return err
		}
	}

	balances, err := client.MGet(ctx, "ann", "bob").Result()
	if err != nil {
		return err
	}
	fmt.Printf("%d transfers made, %d refused\n", transfers-refused, refused)
	fmt.Printf("ann has %s, bob has %s\n", balances...)
	return nil
}

func transfer(ctx context.Context, client *redis.Client, from, to string, amount int64) error {
	attempt := func(tx *redis.Tx) error {
		balance, err := tx.Get(ctx, from).Int64()
		if err != nil {
			return err
		}
		if balance < amount {
			return errNoFunds
		}
		_, err = tx.TxPipelined(ctx, func(multi redis.Pipeliner) error {
			multi.DecrBy(ctx, from, amount)
			multi.IncrBy(ctx, to, amount)
			return nil
		})
		return err
	}
	for {
		// TxFailedErr means that the balance changed after it was read.
		if err := client.Watch(ctx, attempt, from); !errors.Is(err, redis.TxFailedErr) {
			return err
		}
	}
}
