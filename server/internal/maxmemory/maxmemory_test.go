package maxmemory_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

var kilobyte = strings.Repeat("x", 1000)

// groupSize is how many keys fillGroups makes of each group.
const groupSize = 50

// fillGroups makes keys that differ in one respect each from those named "plain".
// Those whose names start with "lasting" have no expiry time.
func fillGroups(c *testbed.Client) {
	c.Expect("+OK", "SET", "model", kilobyte)
	payload := c.Do("DUMP", "model").Text
	c.Expect(":1", "DEL", "model")
	for i := range groupSize {
		restore := func(group, ttl string, usage ...string) {
			c.Expect("+OK", append([]string{"RESTORE", fmt.Sprint(group, ":", i), ttl, payload}, usage...)...)
		}
		restore("plain", "9000000")
		restore("soon", "1000000")
		restore("idle", "9000000", "IDLETIME", "1000")
		restore("rare", "9000000", "FREQ", "1")
		restore("lasting-idle", "0", "IDLETIME", "2000")
		restore("lasting-rare", "0", "FREQ", "0")
	}
}

func sortedKeys(c *testbed.Client, pattern string) []string {
	return slices.Sorted(slices.Values(c.Do("KEYS", pattern).Strings()))
}

func TestEachPolicyEvictsWhatItShould(t *testing.T) {
	t.Parallel()
	const evictions = 20
	for policy, victims := range map[string][]string{
		"allkeys-lru":     {"lasting-idle", "idle"},
		"allkeys-lfu":     {"lasting-rare", "rare"},
		"volatile-lru":    {"idle"},
		"volatile-lfu":    {"rare"},
		"volatile-ttl":    {"soon"},
		"volatile-random": {"plain", "soon", "idle", "rare"},
		"allkeys-random":  {"plain", "soon", "idle", "rare", "lasting-idle", "lasting-rare"},
	} {
		t.Run(policy, func(t *testing.T) {
			// With so many samples, each eviction misses the victims once in 100,000.
			srv := testbed.Start(t, servertest.Unsynced, server.Set("maxmemory-policy", policy),
				server.Set("maxmemory-samples", "64"), server.Set("lfu-decay-time", "0"))
			c := srv.Dial()
			fillGroups(c)
			limit := servertest.InfoFigure(c, "used_memory") - evictions*c.Do("MEMORY", "USAGE", "plain:0").Int()
			c.Expect("+OK", "CONFIG", "SET", "maxmemory", fmt.Sprint(limit))
			testbed.Eventually(t, "the data fits", func() bool { return servertest.InfoFigure(c, "used_memory") <= limit })
			c.Expect("+OK", "CONFIG", "SET", "maxmemory", "0")

			left := sortedKeys(c, "*")
			missing := 0
			groupsHit := 0
			for _, group := range victims {
				n := groupSize - len(sortedKeys(c, group+":*"))
				missing, groupsHit = missing+n, groupsHit+min(n, 1)
			}
			// Sampling may miss, and two evictors may both take the last key.
			if evicted := 6*groupSize - len(left); evicted < evictions-1 || evicted > evictions+2 || missing < evicted-1 {
				t.Errorf("%d keys were evicted, %d of them from %q", evicted, missing, victims)
			} else if counted := servertest.InfoFigure(c, "evicted_keys"); counted != int64(evicted) {
				t.Errorf("evicted_keys is %d, not %d", counted, evicted)
			}
			if strings.HasSuffix(policy, "random") && groupsHit < 2 {
				t.Error("all victims are from one group")
			}
			srv.Restart()
			if after := sortedKeys(srv.Dial(), "*"); !slices.Equal(after, left) {
				t.Errorf("%d keys were left, but there are %d after a restart", len(left), len(after))
			}
		})
	}
}

func TestKeysWithOneHashTagAreSampledLikeOthers(t *testing.T) {
	t.Parallel()
	const fill = `
		redis.call('set', 'model', string.rep('x', 1000))
		local payload = redis.call('dump', 'model')
		for i = 1, 5000 do redis.call('restore', '{old}' .. i, 9000000, payload, 'idletime', 1000) end
		for i = 1, 200 do redis.call('restore', 'fresh' .. i, 9000000, payload) end`
	for _, policy := range []string{"allkeys-lru", "volatile-lru"} {
		c := testbed.Start(t, servertest.Unsynced, server.Set("maxmemory-policy", policy), server.Set("maxmemory-samples", "10")).Dial()
		c.Expect("$nil", "EVAL", fill, "0")
		limit := servertest.InfoFigure(c, "used_memory") - 300*int64(len(kilobyte))
		c.Expect("+OK", "CONFIG", "SET", "maxmemory", fmt.Sprint(limit))
		testbed.Eventually(t, "the data fits", func() bool { return servertest.InfoFigure(c, "used_memory") <= limit })
		if left := len(sortedKeys(c, "fresh*")); left != 200 {
			t.Errorf("%s left %d of 200 fresh keys", policy, left)
		}
	}
}

func TestEvictionGoesOnUntilNothingMayGo(t *testing.T) {
	t.Parallel()
	for policy, left := range map[string]int{"noeviction": 6, "volatile-random": 2, "volatile-lru": 2, "allkeys-random": 0} {
		c := testbed.Start(t, servertest.Unsynced, server.Set("maxmemory-policy", policy)).Dial()
		c.Expect("+OK", "SELECT", "3")
		fillGroups(c)
		c.Expect("+OK", "CONFIG", "SET", "maxmemory", "1")
		c.Await(fmt.Sprint(":", left*groupSize), "DBSIZE")
		c.Expect("-OOM…", "SET", "k", "v")
	}
}

func TestUseKeepsAKeyFromEviction(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t, servertest.Unsynced).Dial()
	fillGroups(c)
	c.Expect(":1", "EXISTS", "idle:0")
	c.Expect(":1…", "OBJECT", "IDLETIME", "idle:0")
	c.Expect(":1000", "STRLEN", "idle:0")
	if idle := c.Do("OBJECT", "IDLETIME", "idle:0").Int(); idle >= 1000 {
		t.Errorf("a key that was just read has been idle for %d seconds", idle)
	}
	c.Expect("+OK", "CONFIG", "SET", "maxmemory-policy", "allkeys-lfu", "lfu-log-factor", "0", "lfu-decay-time", "0")
	c.Expect(":1000", "STRLEN", "rare:0")
	c.Expect("+OK", "SET", "rare:0", "v")
	if frequency := c.Do("OBJECT", "FREQ", "rare:0").Int(); frequency < 3 {
		t.Errorf("two uses took the frequency from 1 to %d", frequency)
	}
}

func TestKeysThatAreInUseCauseNoOOM(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, servertest.Unsynced, server.Set("maxmemory-policy", "volatile-lru"))
	c := srv.Dial()
	c.Expect("+OK", "SET", "held", strings.Repeat(kilobyte, 1000), "EX", "1000")
	release := servertest.HoldKey(srv, "held", "")
	c.Expect("+OK", "CONFIG", "SET", "maxmemory", "500kb")
	c.Expect("+OK", "SET", "k", "v")
	release()
	c.Await(`["k"]`, "KEYS", "*")
}

func TestWritersToOneSlotStayWithinMaxMemory(t *testing.T) {
	t.Parallel()
	const writers, each, limit = 8, 200, 400_000
	srv := testbed.Start(t, servertest.Unsynced, server.Set("maxmemory-policy", "allkeys-lru"), server.Set("maxmemory", strconv.Itoa(limit)))
	var writing sync.WaitGroup
	for w := range writers {
		c := srv.Dial().Conn
		writing.Go(func() {
			for i := range each {
				if reply, err := c.Do("SET", fmt.Sprint("{tag}", w, ":", i), kilobyte); err != nil || !reply.Fits("+OK") {
					t.Errorf("SET: %v %v", reply, err)
					return
				}
			}
		})
	}
	writing.Wait()
	c := srv.Dial()
	testbed.Eventually(t, "the data fits", func() bool { return servertest.InfoFigure(c, "used_memory") <= limit })
}

func TestNothingIsEvictedDuringAPause(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		c := dial()
		c.Expect("+OK", "SET", "k", "v")
		c.Expect("+OK", "CLIENT", "PAUSE", "1000000", "WRITE")
		c.Expect("+OK", "CONFIG", "SET", "maxmemory-policy", "allkeys-random", "maxmemory", "1")
		c.Expect(`"v"`, "GET", "k")
		c.Expect("+OK", "CLIENT", "UNPAUSE")
		c.Await("$nil", "GET", "k")
	})
}

func TestMemoryFollowsTheData(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t, servertest.Unsynced).Dial()
	for _, add := range []string{"APPEND k", "RPUSH k", "SADD k", "HSET k f?", "ZADD k 1", "XADD k * f"} {
		for i := range 100 {
			n := strconv.Itoa(i)
			c.Do(append(strings.Fields(strings.Replace(add, "?", n, 1)), kilobyte+n)...)
		}
		usage := c.Do("MEMORY", "USAGE", "k", "SAMPLES", "0").Int()
		if dataset := servertest.InfoFigure(c, "used_memory_dataset"); usage < 100_000 || usage > 150_000 || dataset != usage {
			t.Errorf("%s: 100 kB take %d bytes, of a dataset of %d", add, usage, dataset)
		}
		c.Expect(fmt.Sprintf(`[…"keys.count" :1 …"dataset.bytes" :%d]`, usage), "MEMORY", "STATS")
		c.Expect(":1", "DEL", "k")
		c.Expect(`…used_memory_dataset:0\r…`, "INFO")
	}
}
