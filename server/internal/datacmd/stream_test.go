package datacmd_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// A readers is a server on which clients can be made to wait in a known order.
type readers struct {
	*testbed.Client
	t    *testing.T
	addr string
}

// onBothServers runs a test on Moonsett, and on Redis to show that it is true.
// The server starts with an empty stream "s", which has a group "g".
func onBothServers(t *testing.T, test func(readers)) {
	t.Helper()
	run := func(t *testing.T, addr string) {
		t.Helper()
		r := readers{testbed.Dial(t, addr), t, addr}
		r.Expect("+OK", "XGROUP", "CREATE", "s", "g", "$", "MKSTREAM")
		test(r)
	}
	t.Run("redis", func(t *testing.T) { run(t, testbed.StartRedis(t)) })
	t.Run("moonsett", func(t *testing.T) { run(t, testbed.Start(t).Addr) })
}

// block sends a command from a new client, and waits until that is blocked.
func (r readers) block(line string) *testbed.Client {
	c := testbed.Dial(r.t, r.addr)
	id := c.Do("CLIENT", "ID").Text
	c.Send(strings.Fields(line)...)
	r.Await("…flags=b…", "CLIENT", "LIST", "ID", id)
	return c
}

func (r readers) run(lines ...string) {
	for _, line := range lines {
		if reply := r.Do(strings.Fields(line)...); reply.Type == '-' {
			r.t.Fatalf("%s: %s", line, reply)
		}
	}
}

func TestNewEntryWakesAllReadersButOneConsumer(t *testing.T) {
	t.Parallel()
	onBothServers(t, func(r readers) {
		first := r.block("XREADGROUP GROUP g first BLOCK 0 STREAMS s >")
		second := r.block("XREADGROUP GROUP g second NOACK BLOCK 0 STREAMS s >")
		plain := r.block("XREAD BLOCK 0 STREAMS other s $ $")
		ahead := r.block("XREAD BLOCK 0 STREAMS s 1")
		r.run("XADD s 1 n 1", "XADD s 2 n 2")
		for _, c := range []*testbed.Client{first, plain} {
			c.ExpectNext(`[["s" [["1-0" ["n" "1"]]]]]`)
		}
		for _, c := range []*testbed.Client{second, ahead} {
			c.ExpectNext(`[["s" [["2-0" ["n" "2"]]]]]`)
		}
		r.Expect(`[:1 "1-0" "1-0" [["first" "1"]]]`, "XPENDING", "s", "g")
	})
}

func TestReaderOutlastsItsKey(t *testing.T) {
	t.Parallel()
	onBothServers(t, func(r readers) {
		c := r.block("XREAD COUNT 2 BLOCK 0 STREAMS s $")
		r.run("SET s text", "DEL s", "MULTI", "XADD s 1 n 1", "XADD s 2 n 2", "XADD s 3 n 3", "EXEC")
		c.ExpectNext(`[["s" [["1-0" ["n" "1"]] ["2-0" ["n" "2"]]]]]`)
	})
}

func TestWaitingConsumersLearnThatTheirGroupIsGone(t *testing.T) {
	t.Parallel()
	const noKey = "-UNBLOCKED the stream key no longer exists"
	const noGroup = "-NOGROUP the consumer group this client was blocked on no longer exists"
	onBothServers(t, func(r readers) {
		for line, want := range map[string]string{
			"DEL s": noKey, "SET s text": noKey, "FLUSHALL": noKey, "SWAPDB 0 1": noKey, "RENAME s moved": noKey,
			"PEXPIRE s 1": noKey, "XGROUP DESTROY s g": noGroup, "RENAME bare s": noGroup,
		} {
			r.run("FLUSHALL", "XGROUP CREATE s g $ MKSTREAM", "XADD bare 1 n 1")
			a := r.block("XREADGROUP GROUP g a BLOCK 0 STREAMS s >")
			b := r.block("XREADGROUP GROUP g b BLOCK 0 STREAMS s >")
			r.run(line)
			a.ExpectNext(want)
			b.ExpectNext(want)
		}
	})
}

func TestWaitingConsumerLeavesPartOfABurst(t *testing.T) {
	t.Parallel()
	onBothServers(t, func(r readers) {
		a := r.block("XREADGROUP GROUP g a BLOCK 0 STREAMS s >")
		b := r.block("XREADGROUP GROUP g b BLOCK 0 STREAMS s >")
		r.run(slices.Concat([]string{"MULTI"}, slices.Repeat([]string{"XADD s * n 1"}, 1001), []string{"EXEC"})...)
		a.Receive()
		b.Receive()
		r.Expect(`[:1001 … [["a" "1000"] ["b" "1"]]]`, "XPENDING", "s", "g")
	})
}

func TestStreamAndItsGroupsSurviveARestart(t *testing.T) {
	t.Parallel()
	server := testbed.Start(t)
	c, long := server.Dial(), strings.Repeat("n", 1<<20)
	c.Expect(`"1-0"`, "XADD", "empty", "MAXLEN", "0", "1", "n", "1")
	for key, name := range map[string]string{"packed": "short", "spread": long} {
		c.Expect("+OK", "XGROUP", "CREATE", key, name, "0", "MKSTREAM")
		for i := range 3 {
			c.Expect(`"…"`, "XADD", key, "*", "n", strconv.Itoa(i))
		}
		c.Expect("[[…]]", "XREADGROUP", "GROUP", name, name, "COUNT", "2", "STREAMS", key, ">")
	}
	before := map[string]string{}
	for _, key := range []string{"empty", "packed", "spread"} {
		before[key] = c.Do("XINFO", "STREAM", key, "FULL").String()
	}
	server.Restart()
	for key, want := range before {
		server.Dial().Expect(want, "XINFO", "STREAM", key, "FULL")
	}
}

func TestReadOfOneStreamOverAndOverIsRefused(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t).Dial()
	for i := range 300 {
		c.Expect(fmt.Sprintf(`"%d-0"`, i+1), "XADD", "s", strconv.Itoa(i+1), "n", "1")
	}
	keys, ids := slices.Repeat([]string{"s"}, 1000), slices.Repeat([]string{"0"}, 1000)
	c.Expect("-ERR too many entries…", slices.Concat([]string{"XREAD", "STREAMS"}, keys, ids)...)
}
