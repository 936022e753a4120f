package datacmd_test

import (
	"math"
	"math/rand/v2"
	"reflect"
	"strconv"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// A duel sends the same seeded commands to Moonsett and to Redis.
type duel struct {
	*rand.Rand
	t           *testing.T
	server      *testbed.Embedded
	ours, redis *testbed.Client
}

func newDuel(t *testing.T) *duel {
	t.Helper()
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	redis, server := testbed.Dial(t, testbed.StartRedis(t)), testbed.Start(t)
	return &duel{rand.New(rand.NewPCG(seed, 0)), t, server, server.Dial(), redis}
}

// agree fails the test unless both give the same reply.
func (d *duel) agree(args ...string) {
	d.t.Helper()
	d.redis.Send(args...)
	got, want := d.ours.Do(args...), d.redis.Receive()
	if !reflect.DeepEqual(got, want) {
		d.t.Fatalf("%.80q\n got %.2000s\nwant %.2000s", args[:min(len(args), 40)], got, want)
	}
}

func (d *duel) restart() {
	d.server.Restart()
	d.ours = d.server.Dial()
}

func (d *duel) oneOf(choices ...string) string { return choices[d.IntN(len(choices))] }

// number returns an integer from lo up to hi.
func (d *duel) number(lo, hi int) string { return strconv.Itoa(lo + d.IntN(hi-lo)) }

func TestBitmapsOfAnyLengthAgreeWithRedis(t *testing.T) {
	t.Parallel()
	d := newDuel(t)
	for _, length := range []int{3, 100, 2100, 50_000} {
		d.agree("DEL", "a", "b", "c")
		key := func() string { return d.oneOf("a", "b", "c") }
		for range 100 {
			d.agree("SETBIT", key(), d.number(0, 8*length), d.oneOf("0", "1"))
			d.agree("GETBIT", key(), d.number(0, 8*length))
			for i, unit := range []string{"BYTE", "BIT"} {
				n := length<<(3*i) + 2
				d.agree("BITCOUNT", key(), d.number(-n, n), d.number(-n, n), unit)
				d.agree("BITPOS", key(), d.oneOf("0", "1"), d.number(-n, n), d.number(-n, n), unit)
			}
			d.agree("BITPOS", key(), d.oneOf("0", "1"), d.number(-length, length))
			if op := d.oneOf("AND", "OR", "XOR", "NOT", "", "", "", ""); op == "NOT" {
				d.agree("BITOP", op, key(), key())
			} else if op != "" {
				d.agree("BITOP", op, key(), key(), key(), key())
			}
		}
		d.restart()
		d.agree("MGET", "a", "b", "c")
	}
}

func TestBitFieldsAgreeWithRedis(t *testing.T) {
	t.Parallel()
	d := newDuel(t)
	for _, length := range []int{16, 10_000} {
		for range 200 {
			args := []string{"BITFIELD", "f"}
			for range 10 {
				typ := d.oneOf("i"+d.number(1, 65), "u"+d.number(1, 64), "i64", "u63", "i63")
				edge := []int64{math.MinInt64, math.MaxInt64, int64(d.Uint64())}[d.IntN(3)]
				operand := strconv.FormatInt(edge>>(d.IntN(64)*d.IntN(2))+d.Int64N(3)-1, 10)
				args = append(args, "OVERFLOW", d.oneOf("WRAP", "SAT", "FAIL"),
					d.oneOf("SET", "INCRBY"), typ, d.number(0, 8*length), operand, "GET", typ, "#"+d.number(0, 4))
			}
			d.agree(args...)
		}
		d.restart()
		d.agree("GET", "f")
	}
}
