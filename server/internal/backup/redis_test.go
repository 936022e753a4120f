package backup_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

// fillWithEveryType makes values that Redis keeps in each of its encodings, and
// that are stored here both packed and spread.
func fillWithEveryType(t *testing.T, c *testbed.Client) {
	t.Helper()
	do := func(command string, more ...string) {
		if reply := c.Do(append(strings.Fields(command), more...)...); reply.Type == '-' {
			t.Fatalf("%s: %s", command, reply)
		}
	}
	do("MSET", "", "", "number", "-12345", "binary", "\x00\xff\r\n", strings.Repeat("k", 1000), strings.Repeat("long", 100_000))
	do("SETRANGE sparse 100000 end")
	do("ZADD edges -inf a +inf b 0 c 1e300 d 0.1 e")
	do("XGROUP CREATE empty g $ MKSTREAM")
	for _, n := range []int{3, 700} {
		var numbers, words, pairs []string
		for i := range n {
			word := "w" + strings.Repeat("x", i%100) + strconv.Itoa(i)
			numbers, words = append(numbers, strconv.Itoa(i*i*i-9)), append(words, word)
			pairs = append(pairs, fmt.Sprint(float64(i)/7), word)
			do(fmt.Sprintf("XADD stream%d %d-%d f%d %s f %[2]d", n, i+1, i%3, i/50, word))
		}
		do(fmt.Sprint("RPUSH list", n), slices.Concat(words, numbers)...)
		do(fmt.Sprint("SADD numbers", n), numbers...)
		do(fmt.Sprint("SADD set", n), words...)
		do(fmt.Sprint("HSET hash", n), pairs...)
		do(fmt.Sprint("ZADD zset", n), pairs...)
		for _, command := range []string{
			"PEXPIREAT hash%d 4000000000123", "COPY list%d list DB 9 REPLACE",
			"XGROUP CREATE stream%d g 0", "XGROUP CREATE stream%d late $", "XGROUP CREATECONSUMER stream%d g idle",
			"XREADGROUP GROUP g b COUNT 2 STREAMS stream%d >", "XREADGROUP GROUP g a COUNT 200 STREAMS stream%d >",
			"XCLAIM stream%d g a 0 1-0 RETRYCOUNT 7", "XDEL stream%d 2-1",
		} {
			do(fmt.Sprintf(command, n))
		}
	}
}

// describeData returns all that must survive a move. A digest leaves some out.
func describeData(c *testbed.Client) (lines []string) {
	for _, key := range c.Do("KEYS", "*").Sorted("KEYS").Strings() {
		line := fmt.Sprintf("%.20q %s %s", key, c.Do("DEBUG", "DIGEST-VALUE", key, "missing"), c.Do("PEXPIRETIME", key))
		if c.Do("TYPE", key).Text == "stream" {
			info := c.Do("XINFO", "STREAM", key, "FULL", "COUNT", "0")
			info.Items = slices.Delete(info.Items, 2, 6) // how it is laid out in nodes
			line += info.String()
		}
		lines = append(lines, line)
	}
	return lines
}

func expectData(t *testing.T, c *testbed.Client, want []string) {
	t.Helper()
	got := describeData(c)
	if len(got) != len(want) {
		t.Fatalf("got %d keys, want %d", len(got), len(want))
	}
	for i := range want {
		if got[i] != want[i] {
			t.Fatalf("\n got %.2000s\nwant %.2000s", got[i], want[i])
		}
	}
}

func startRedisIn(t *testing.T, dir string) *testbed.Client {
	t.Helper()
	return testbed.Dial(t, testbed.StartRedis(t, "--dir", dir, "--enable-debug-command", "yes"))
}

func TestFileComesFromRedisAndGoesBack(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	redis := startRedisIn(t, dir)
	fillWithEveryType(t, redis)
	redis.Do("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('seven', function() return 7 end)")
	redis.Expect("+OK", "SAVE")
	data, digest := describeData(redis), redis.Do("DEBUG", "DIGEST").String()
	check := func(c *testbed.Client) {
		t.Helper()
		expectData(t, c, data)
		c.Expect(digest, "DEBUG", "DIGEST")
		c.Expect(":7", "FCALL", "seven", "0")
	}

	srv := testbed.Start(t, server.Set("dir", dir))
	check(srv.Dial())
	srv.Restart()
	c := srv.Dial()
	check(c)
	sha := c.Do("SCRIPT", "LOAD", "return 8").Text
	c.Expect("+OK", "SAVE")
	check(startRedisIn(t, dir))

	c = testbed.Start(t, server.Set("dir", dir), server.Set("appendonly", "no"), server.Set("save", "")).Dial()
	check(c)
	c.Expect(":8", "EVALSHA", sha, "0")
	c.Expect("+OK", "SAVE")
	check(startRedisIn(t, dir))
}

func TestPayloadsGoToRedisAndComeBack(t *testing.T) {
	t.Parallel()
	move := func(from, to *testbed.Client) {
		for _, key := range from.Do("KEYS", "*").Strings() {
			expireAt := strconv.FormatInt(max(from.Do("PEXPIRETIME", key).Int(), 0), 10)
			to.Expect("+OK", "RESTORE", key, expireAt, from.Do("DUMP", key).Text, "ABSTTL", "REPLACE")
		}
	}
	srv, redis := testbed.Start(t, server.Set("appendfsync", "no")), startRedisIn(t, t.TempDir())
	c := srv.Dial()
	fillWithEveryType(t, c)
	data := describeData(c)
	move(c, redis)
	expectData(t, redis, data)
	// With so low a limit, most payloads are measured before they are read.
	c.Expect("+OK", "CONFIG", "SET", "proto-max-bulk-len", "1mb")
	move(redis, c)
	expectData(t, c, data)
	srv.Restart()
	expectData(t, srv.Dial(), data)
}

func TestPayloadThatExpandsTooFarIsRefused(t *testing.T) {
	t.Parallel()
	c, redis := testbed.Start(t, server.Set("proto-max-bulk-len", "1mb")).Dial(), startRedisIn(t, t.TempDir())
	redis.Do("SETRANGE", "compressed", "2000000", "x")
	redis.Do(append([]string{"RPUSH", "packed"}, slices.Repeat([]string{"1"}, 100_000)...)...)
	redis.Do("CONFIG", "SET", "stream-node-max-bytes", "0")
	for range 200 {
		redis.Do("XADD", "shared", "*", strings.Repeat("name", 2000), "")
	}
	c.Do("SET", "k", "old")
	for _, key := range []string{"compressed", "packed", "shared"} {
		c.Expect("-ERR the payload expands by more than proto-max-bulk-len", "RESTORE", "k", "0", redis.Do("DUMP", key).Text, "REPLACE")
	}
	c.Expect(`"old"`, "GET", "k")
}

func TestDamagedPayloadChangesNothing(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t).Dial()
	c.Do("RPUSH", "k", "a", "b", "c")
	payload, digest := c.Do("DUMP", "k").Text, c.Do("DEBUG", "DIGEST").String()
	for i := range len(payload) {
		for _, damaged := range []string{payload[:i], payload[:i] + "?" + payload[i+1:]} {
			c.Expect("-ERR DUMP payload version or checksum are wrong", "RESTORE", "k", "1", damaged, "REPLACE", "ABSTTL")
		}
	}
	c.Expect("-ERR Bad data format", "RESTORE", "k", "0", rdb.DumpFunctions([]string{"no value"}), "REPLACE")
	c.Expect("-ERR invalid expire time in 'restore' command", "RESTORE", "k", "9223372036854775807", payload, "REPLACE")
	c.Expect(digest, "DEBUG", "DIGEST")
}

func TestDebugHasOnlyDigests(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t).Dial()
	c.Expect("+"+strings.Repeat("0", 40), "DEBUG", "DIGEST")
	c.Expect("-ERR Moonsett has only DEBUG DIGEST and …", "DEBUG", "RELOAD")
}
