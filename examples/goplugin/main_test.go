package main

import (
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/moonsett/moonsett/plugins/plugintest"
)

func TestTakeNeverLeavesLessThanNothing(t *testing.T) {
	ctx, client := t.Context(), redis.NewClient(&redis.Options{Addr: plugintest.Start(t, stock)})
	t.Cleanup(func() { _ = client.Close() })

	client.Set(ctx, "apples", 5, 0)
	if left, err := client.Do(ctx, "STOCK.TAKE", "apples", 2).Int(); left != 3 || err != nil {
		t.Errorf("taking 2 of 5 gave %d, %v", left, err)
	}
	if err := client.Do(ctx, "STOCK.TAKE", "apples", 4).Err(); !redis.HasErrorPrefix(err, "SOLDOUT") {
		t.Errorf("taking 4 of 3 gave %v", err)
	}
	if left := client.Get(ctx, "apples").Val(); left != "3" {
		t.Errorf("%s apples are left", left)
	}
}
