package rdb_test

import (
	"bytes"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/test/testbed"
)

// libraries are sorted. Redis compresses the second.
var libraries = []string{
	"#!lua name=a\nredis.register_function('one', function() return 1 end)",
	"#!lua name=b\nredis.register_function('two', function() return 2 end)" + strings.Repeat("\n-- padding", 9000),
}

func TestFunctionsGoToRedisAndBack(t *testing.T) {
	t.Parallel()
	c := testbed.Dial(t, testbed.StartRedis(t))
	if got, want := rdb.DumpFunctions(nil), c.Do("FUNCTION", "DUMP").Text; got != want {
		t.Errorf("no libraries: got %q, want %q", got, want)
	}
	c.Expect("+OK", "FUNCTION", "RESTORE", rdb.DumpFunctions(libraries))
	c.Expect(":2", "FCALL", "two", "0")

	payload := c.Do("FUNCTION", "DUMP").Text
	if len(payload) >= len(libraries[1]) {
		t.Fatal("Redis did not compress")
	}
	got, err := rdb.ParseFunctions(payload)
	slices.Sort(got)
	if err != nil || !slices.Equal(got, libraries) {
		t.Errorf("got %.100q, %v", got, err)
	}
}

// startRedis starts a Redis that checks all it loads, with its files in dir.
func startRedis(t *testing.T, dir string, args ...string) *testbed.Client {
	t.Helper()
	args = append(args, "--dir", dir, "--enable-debug-command", "yes", "--sanitize-dump-payload", "yes")
	return testbed.Dial(t, testbed.StartRedis(t, args...))
}

func do(t *testing.T, c *testbed.Client, args ...string) {
	t.Helper()
	if r := c.Do(args...); r.Type == '-' {
		t.Fatalf("%.100q: %s", args, r.Text)
	}
}

// awkward returns distinct strings at the edges of every encoding of an element.
func awkward() []string {
	all := []string{"", "007", "-0", "+1", "1.5", "\x00\xff\r\n", "9223372036854775808"}
	for _, bits := range []int{7, 12, 15, 23, 31, 63} {
		edge := int64(1)<<bits - 1
		all = append(all, fmt.Sprint(edge), fmt.Sprint(-edge-1), fmt.Sprint(edge/2+2))
	}
	for _, size := range []int{63, 64, 125, 126, 4095, 4096, 16377, 16378, 16379, 16383, 16384, 70000} {
		all = append(all, strings.Repeat("abcdefg", size)[:size])
	}
	return all
}

// fill stores every kind of value with commands, and returns them by key.
func fill(t *testing.T, c *testbed.Client) map[string]rdb.Value {
	t.Helper()
	texts, values := awkward(), map[string]rdb.Value{}
	edges := []float64{0, -1, 0.1, 1e15, 1e300, 5e-324, math.Inf(1), math.Inf(-1)}
	scores := map[string]float64{}
	var pairs []string
	var entries []rdb.Entry
	for i, text := range texts {
		key := "string" + strconv.Itoa(i)
		do(t, c, "SET", key, text)
		values[key] = rdb.String(text)
		do(t, c, "RPUSH", "list", text)
		do(t, c, "SADD", "set", text)
		do(t, c, "HSET", "hash", text, texts[len(texts)-1-i])
		pairs = append(pairs, text, texts[len(texts)-1-i])
		scores[text] = edges[i%len(edges)]
		do(t, c, "ZADD", "zset", fmt.Sprint(scores[text]), text)

		id, name := rdb.ID{Ms: 1 << (i * 7 / 4), Seq: math.MaxUint64 >> i}, texts[i/3]
		do(t, c, "XADD", "stream", id.String(), name, text)
		entries = append(entries, rdb.Entry{ID: id, Fields: fields(name, text)})
	}
	values["list"] = list(texts...)
	values["set"] = set(texts...)
	values["hash"] = hash(pairs...)
	values["zset"] = sortedSet(scores)
	values["stream"] = rdb.Stream{
		Entries: rdb.ItemsOf(entries), FirstID: entries[0].ID, LastID: entries[len(entries)-1].ID, EntriesAdded: uint64(len(entries)),
	}
	for _, widest := range []string{"-32768", "2147483647", "-9223372036854775808"} {
		do(t, c, "SADD", "ints"+widest, "1", widest)
		values["ints"+widest] = set("1", widest)
	}
	return values
}

// addGroups stores streams with a history, and returns their keys.
func addGroups(t *testing.T, c *testbed.Client) []string {
	t.Helper()
	for i := range 250 {
		do(t, c, "XADD", "jobs", fmt.Sprint(i+1), "n", fmt.Sprint(i))
	}
	for _, command := range []string{
		"XGROUP CREATE jobs workers 0",
		"XGROUP CREATE jobs late 100",
		"XGROUP CREATECONSUMER jobs workers idle",
		"XREADGROUP GROUP workers a COUNT 20 STREAMS jobs >",
		"XREADGROUP GROUP workers b COUNT 20 STREAMS jobs >",
		"XCLAIM jobs workers b 0 12 TIME 5000 RETRYCOUNT 70000",
		"XACK jobs workers 15 30",
		"XDEL jobs 25 101 250",
		"XTRIM jobs MINID 10",
		"XGROUP CREATE new g $ MKSTREAM",
		"XADD drained MAXLEN 0 5 f v",
		// The last entry follows a deleted one with a greater ID.
		"XADD rewound 1 f v",
		"XADD rewound 9 f v",
		"XDEL rewound 9",
		"XSETID rewound 9 MAXDELETEDID 2",
		"XSETID rewound 3",
		"XADD rewound 4 f v",
	} {
		do(t, c, strings.Fields(command)...)
	}
	return []string{"jobs", "new", "drained", "rewound"}
}

// streamInfo returns all that Redis tells of a stream, but for its nodes. A digest
// covers only the entries.
func streamInfo(c *testbed.Client, key string) string {
	info := c.Do("XINFO", "STREAM", key, "FULL", "COUNT", "0")
	info.Items = slices.Delete(info.Items, 2, 6)
	return info.String()
}

// encodings are settings of Redis, and the types that it then writes for a list, a
// set of numbers, a hash and a sorted set.
var encodings = []struct{ name, settings, types string }{
	{"packed", "--hash-max-listpack-value 1mb --zset-max-listpack-value 1mb --stream-node-max-bytes 0", "\x12\x0b\x10\x11"},
	{"plain", "--set-max-intset-entries 0 --list-max-listpack-size 1 --stream-node-max-entries 1 --rdbcompression no --rdbchecksum no", "\x12\x02\x04\x05"},
	{"compressed nodes", "--list-compress-depth 1 --list-max-listpack-size 3", "\x12\x0b\x04\x05"},
}

func TestPayloadsGoFromRedisAndBack(t *testing.T) {
	t.Parallel()
	for _, e := range encodings {
		t.Run(e.name, func(t *testing.T) {
			c := startRedis(t, t.TempDir(), strings.Fields(e.settings)...)
			do(t, c, "DEBUG", "QUICKLIST-PACKED-THRESHOLD", "20000")
			for key, want := range fill(t, c) {
				expectSame(t, parse(t, c.Do("DUMP", key).Text), want)
				c.Expect("+OK", "RESTORE", "copy", "0", dump(t, want), "REPLACE")
				c.Expect(c.Do("DEBUG", "DIGEST-VALUE", key).String(), "DEBUG", "DIGEST-VALUE", "copy")
			}
			for i, key := range []string{"list", "ints-32768", "hash", "zset"} {
				if got := c.Do("DUMP", key).Text[0]; got != e.types[i] {
					t.Errorf("Redis wrote %s as type %d, want %d", key, got, e.types[i])
				}
			}
			for _, key := range addGroups(t, c) {
				c.Expect("+OK", "RESTORE", "copy", "0", dump(t, parse(t, c.Do("DUMP", key).Text)), "REPLACE")
				expectSame(t, streamInfo(c, "copy"), streamInfo(c, key))
			}
		})
	}
}

// The checks on streams must refuse no state that Redis can reach.
func TestAnyHistoryOfAStreamIsAccepted(t *testing.T) {
	t.Parallel()
	c, random := startRedis(t, t.TempDir(), "--stream-node-max-entries", "3"), seeded(t)
	commands := []string{
		"XADD s #-* f #", "XADD s #-* g #", "XADD s MAXLEN ~ # #-* f #", "XDEL s # # # #",
		"XTRIM s MINID #", "XTRIM s MAXLEN ~ #", "XSETID s #", "XSETID s # ENTRIESADDED # MAXDELETEDID #",
		"XGROUP CREATE s g #", "XGROUP SETID s g # ENTRIESREAD #", "XGROUP DELCONSUMER s g c#",
		"XREADGROUP GROUP g c# COUNT 2 STREAMS s >", "XCLAIM s g c# 0 # FORCE", "XAUTOCLAIM s g c# 0 #", "XACK s g #",
	}
	for range 30 {
		do(t, c, "DEL", "s")
		do(t, c, "XGROUP", "CREATE", "s", "first", "0", "MKSTREAM")
		for range 60 {
			command := commands[random.IntN(len(commands))]
			for strings.Contains(command, "#") {
				command = strings.Replace(command, "#", strconv.Itoa(random.IntN(9)), 1)
			}
			c.Do(strings.Fields(command)...) // many are refused
			c.Expect("+OK", "RESTORE", "copy", "0", dump(t, parse(t, c.Do("DUMP", "s").Text)), "REPLACE")
			expectSame(t, streamInfo(c, "copy"), streamInfo(c, "s"))
		}
	}
}

func save(t *testing.T, c *testbed.Client, dir string) []rdb.Record {
	t.Helper()
	c.Expect("+OK", "SAVE")
	data, err := os.ReadFile(filepath.Join(dir, "dump.rdb"))
	if err != nil {
		t.Fatal(err)
	}
	records, err := readAll(bytes.NewReader(data))
	if err != nil {
		t.Fatal(err)
	}
	return records
}

func load(t *testing.T, records []rdb.Record, args ...string) (c *testbed.Client, dir string) {
	t.Helper()
	var data bytes.Buffer
	if err := writeAll(&data, records...); err != nil {
		t.Fatal(err)
	}
	dir = t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "dump.rdb"), data.Bytes(), 0o600); err != nil {
		t.Fatal(err)
	}
	return startRedis(t, dir, args...), dir
}

func TestFilesGoFromRedisAndBack(t *testing.T) {
	t.Parallel()
	for _, e := range encodings {
		t.Run(e.name, func(t *testing.T) {
			dir := t.TempDir()
			from := startRedis(t, dir, strings.Fields(e.settings)...)
			fill(t, from)
			streams := addGroups(t, from)
			do(t, from, "FUNCTION", "LOAD", libraries[1])
			do(t, from, "COPY", "hash", "elsewhere", "DB", "15")
			do(t, from, "PEXPIREAT", "list", "99999999999999")

			to, _ := load(t, save(t, from, dir))
			to.Expect(from.Do("DEBUG", "DIGEST").String(), "DEBUG", "DIGEST")
			to.Expect(":99999999999999", "PEXPIRETIME", "list")
			to.Expect(":2", "FCALL", "two", "0")
			for _, key := range streams {
				expectSame(t, streamInfo(to, key), streamInfo(from, key))
			}
		})
	}
}

func TestIdleTimeAndFrequencyGoToRedisAndBack(t *testing.T) {
	t.Parallel()
	const idle, freq = 100_000, 200
	records := []rdb.Record{rdb.Key{Name: "k", Value: rdb.String("v"), Idle: idle, Freq: freq, HasFreq: true}}
	resaved := func(policy string) rdb.Key {
		c, dir := load(t, records, "--maxmemory-policy", policy, "--lfu-decay-time", "0")
		saved := save(t, c, dir)
		return saved[len(saved)-1].(rdb.Key)
	}
	if key := resaved("allkeys-lru"); key.Idle < idle || key.Idle > 2*idle || key.HasFreq {
		t.Errorf("LRU: got %+v", key)
	}
	if key := resaved("allkeys-lfu"); key.Freq != freq || !key.HasFreq || key.Idle != 0 {
		t.Errorf("LFU: got %+v", key)
	}
}

func TestListpacksMayOutgrowTheirCount(t *testing.T) {
	t.Parallel()
	c := startRedis(t, t.TempDir())
	pairs := slices.Repeat([]string{"f", "v"}, 40_000)
	do(t, c, append([]string{"XADD", "wide", "1", "big", strings.Repeat("x", 1<<21-6)}, pairs...)...)
	c.Expect("+OK", "RESTORE", "copy", "0", dump(t, parse(t, c.Do("DUMP", "wide").Text)))
	c.Expect(c.Do("DEBUG", "DIGEST-VALUE", "wide").String(), "DEBUG", "DIGEST-VALUE", "copy")
}

func TestRedisReadsFixturesAlike(t *testing.T) {
	t.Parallel()
	const newestType = 19
	c := startRedis(t, t.TempDir())
	for _, f := range fixtures {
		if f.body[0] > newestType {
			continue
		}
		if r := c.Do("RESTORE", f.name, "0", payload(f.body)); !r.Fits("+OK") {
			t.Errorf("%s: %v", f.name, r)
			continue
		}
		expectSame(t, parse(t, c.Do("DUMP", f.name).Text), f.want)
	}
}

func TestRedisLoadsWhateverIsAccepted(t *testing.T) {
	t.Parallel()
	c, random := startRedis(t, t.TempDir()), seeded(t)
	for _, f := range fixtures {
		for range 300 {
			if v, err := rdb.Parse(payload(corrupt(random, f.body))); err == nil {
				c.Expect("+OK", "RESTORE", "k", "0", dump(t, v), "REPLACE")
			}
		}
	}
}
