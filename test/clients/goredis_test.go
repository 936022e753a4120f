package clients

import (
	"errors"
	"fmt"
	"reflect"
	"sync"
	"testing"
	"time"

	"github.com/go-redsync/redsync/v4"
	"github.com/go-redsync/redsync/v4/redis/goredis/v9"
	"github.com/redis/go-redis/v9"

	"github.com/moonsett/moonsett/test/testbed"
)

// expect checks the result of a command of go-redis.
func expect[T any](t *testing.T, cmd interface{ Result() (T, error) }, want T) {
	t.Helper()
	if got, err := cmd.Result(); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("%v: got %#v (%v), want %#v", cmd, got, err, want)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func dialGoRedis(t *testing.T, options redis.Options) *redis.Client {
	t.Helper()
	options.ReadTimeout, options.DialTimeout = testbed.Patience, testbed.Patience
	client := redis.NewClient(&options)
	t.Cleanup(func() { must(t, client.Close()) })
	return client
}

func TestGoRedis(t *testing.T) {
	t.Parallel()
	srv := testbed.StartBinary(t, "--requirepass", "secret")
	for _, protocol := range []int{2, 3} {
		client := dialGoRedis(t, redis.Options{Addr: srv.Addr, Protocol: protocol, Password: "secret", DB: protocol, ClientName: "app"})
		t.Run(fmt.Sprint("RESP", protocol), func(t *testing.T) {
			t.Run("handshake", func(t *testing.T) { testHandshake(t, client, protocol) })
			t.Run("types", func(t *testing.T) { testTypes(t, client) })
			t.Run("transactions", func(t *testing.T) { testTransactions(t, client) })
			t.Run("messages", func(t *testing.T) { testMessages(t, client) })
		})
	}
}

func testHandshake(t *testing.T, client *redis.Client, protocol int) {
	t.Helper()
	me, err := client.ClientInfo(t.Context()).Result()
	must(t, err)
	if me.Name != "app" || me.DB != protocol || me.Resp != protocol || me.LibVer != redis.Version() {
		t.Errorf("CLIENT INFO gives %+v", me)
	}
	commands, err := client.Command(t.Context()).Result()
	must(t, err)
	if get := commands["get"]; get == nil || get.Arity != 2 || get.FirstKeyPos != 1 || !get.ReadOnly {
		t.Errorf("COMMAND gives %+v for GET", get)
	}
	info := client.InfoMap(t.Context())
	must(t, info.Err())
	for _, field := range [][3]string{
		{"Server", "redis_version", "7.0.15"},
		{"Memory", "maxmemory_policy", "noeviction"},
		{"Persistence", "loading", "0"},
		{"Persistence", "aof_enabled", "1"},
		{"Replication", "connected_slaves", "0"},
	} {
		if got := info.Item(field[0], field[1]); got != field[2] {
			t.Errorf("%s is %q, not %q", field[1], got, field[2])
		}
	}
}

func testTypes(t *testing.T, client *redis.Client) {
	t.Helper()
	ctx := t.Context()
	expect(t, client.SetNX(ctx, "k", "\x00\xff", time.Hour), true)
	expect(t, client.MGet(ctx, "k", "none"), []any{"\x00\xff", nil})
	expect(t, client.HSet(ctx, "h", "a", 1, "b", 2), 2)
	expect(t, client.HGetAll(ctx, "h"), map[string]string{"a": "1", "b": "2"})
	members := []redis.Z{{Score: 0.1, Member: "a"}, {Score: 7_036_874_417_766_401, Member: "b"}}
	expect(t, client.ZAdd(ctx, "z", members...), 2)
	expect(t, client.ZRangeWithScores(ctx, "z", 0, -1), members)
	expect(t, client.BZPopMax(ctx, 0, "z"), &redis.ZWithKey{Z: members[1], Key: "z"})
	expect(t, client.XGroupCreateMkStream(ctx, "s", "g", "$"), "OK")
	expect(t, client.XAdd(ctx, &redis.XAddArgs{Stream: "s", ID: "1-1", Values: []string{"f", "v"}}), "1-1")
	expect(t, client.XReadGroup(ctx, &redis.XReadGroupArgs{Group: "g", Consumer: "c", Streams: []string{"s", ">"}}),
		[]redis.XStream{{Stream: "s", Messages: []redis.XMessage{{ID: "1-1", Values: map[string]any{"f": "v"}}}}})
	must(t, client.XInfoStreamFull(ctx, "s", 0).Err())
	if err := client.LPop(ctx, "none").Err(); !errors.Is(err, redis.Nil) {
		t.Errorf("a missing list gives %v", err)
	}
}

func testTransactions(t *testing.T, client *redis.Client) {
	t.Helper()
	ctx := t.Context()
	double := func(meanwhile func()) error {
		return client.Watch(ctx, func(tx *redis.Tx) error {
			n, _ := tx.Get(ctx, "n").Int()
			meanwhile()
			_, err := tx.TxPipelined(ctx, func(p redis.Pipeliner) error { return p.Set(ctx, "n", 2*n, 0).Err() })
			return err
		}, "n")
	}
	// Run tries EVALSHA, and sends the body if the error starts with NOSCRIPT.
	expect(t, client.ScriptFlush(ctx), "OK")
	add := func() {
		expect[any](t, redis.NewScript("return redis.call('INCRBY', KEYS[1], 3)").Run(ctx, client, []string{"n"}), int64(3))
	}
	if err := double(add); !errors.Is(err, redis.TxFailedErr) {
		t.Errorf("a transaction whose key changed gives %v", err)
	}
	must(t, double(func() {}))
	expect(t, client.Get(ctx, "n"), "6")
}

func testMessages(t *testing.T, client *redis.Client) {
	t.Helper()
	ctx := t.Context()
	sub := client.PSubscribe(ctx, "news.*")
	defer func() { must(t, sub.Close()) }()
	_, err := sub.ReceiveTimeout(ctx, testbed.Patience)
	must(t, err)
	must(t, client.Publish(ctx, "news.today", "hello").Err())
	m, err := sub.ReceiveTimeout(ctx, testbed.Patience)
	must(t, err)
	if want := (&redis.Message{Pattern: "news.*", Channel: "news.today", Payload: "hello"}); !reflect.DeepEqual(m, want) {
		t.Errorf("got %v, want %v", m, want)
	}
}

func TestRedsyncLockHasOneHolder(t *testing.T) {
	t.Parallel()
	const workers, each = 4, 10
	ctx, client := t.Context(), dialGoRedis(t, redis.Options{Addr: testbed.StartBinary(t).Addr})
	locks := redsync.New(goredis.NewPool(client))
	addOne := func() error {
		lock := locks.NewMutex("lock", redsync.WithExpiry(time.Hour), redsync.WithTries(100_000), redsync.WithRetryDelay(time.Millisecond))
		if err := lock.LockContext(ctx); err != nil {
			return err
		}
		n, readErr := client.Get(ctx, "n").Int()
		_, extendErr := lock.ExtendContext(ctx)
		writeErr := client.Set(ctx, "n", n+1, 0).Err()
		_, unlockErr := lock.UnlockContext(ctx)
		return errors.Join(readErr, extendErr, writeErr, unlockErr)
	}
	expect(t, client.Set(ctx, "n", 0, 0), "OK")
	var running sync.WaitGroup
	for range workers {
		running.Go(func() {
			for range each {
				if err := addOne(); err != nil {
					t.Error(err)
				}
			}
		})
	}
	running.Wait()
	expect(t, client.MGet(ctx, "n", "lock"), []any{fmt.Sprint(workers * each), nil})
}
