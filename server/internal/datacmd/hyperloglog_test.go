package datacmd_test

import (
	"strconv"
	"strings"
	"testing"
)

// pfAdd adds so many elements, of many lengths.
func (d *duel) pfAdd(key string, n int) {
	d.t.Helper()
	args := []string{"PFADD", key}
	for range n {
		args = append(args, strings.Repeat("\xff", d.IntN(12))+strconv.FormatUint(d.Uint64()>>d.IntN(48), 36))
	}
	d.agree(args...)
}

func TestHyperLogLogsHaveTheBytesAndCountsOfRedis(t *testing.T) {
	t.Parallel()
	d := newDuel(t)
	for _, batch := range []int{1, 20, 60, 1000} {
		d.agree("DEL", "a", "b", "c")
		for range 100 {
			key := d.oneOf("a", "a", "a", "b", "c")
			d.pfAdd(key, batch)
			switch d.IntN(8) {
			case 0:
				d.agree("PFMERGE", key, d.oneOf("b", "c"))
			case 1:
				d.agree("PFCOUNT", "a", "b", "c")
			case 2, 3:
				d.agree("PFCOUNT", key)
			}
			d.agree("GET", key)
		}
		d.restart()
		d.agree("PFMERGE", "new"+strconv.Itoa(batch), "a", "b")
		d.agree("MGET", "a", "b", "c", "new"+strconv.Itoa(batch))
	}
}

const staleHeader = "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80"

// Ordinary elements seldom give neighbours one value, or any register a high one.

func TestCrowdedSparseRunsAreJoinedAsInRedis(t *testing.T) {
	t.Parallel()
	d := newDuel(t)
	crowded := func() string {
		var runs []byte
		for left := 1 << 14; left > 0; {
			n := min(1+d.IntN(4), left)
			if left < 1000 {
				runs, left = append(runs, byte(0x80+d.IntN(2)<<2+n-1)), left-n
			} else {
				runs, left = append(runs, 63), left-64
			}
		}
		return "HYLL\x01" + staleHeader + string(runs)
	}
	for range 30 {
		d.agree("MSET", "a", crowded(), "b", crowded())
		d.pfAdd("a", 300)
		d.agree("PFMERGE", "b", "a")
		d.agree("MGET", "a", "b")
	}
}

func TestHighRegistersAreCountedAsInRedis(t *testing.T) {
	t.Parallel()
	d := newDuel(t)
	for lowest := range 64 {
		value := []byte("HYLL\x00" + staleHeader)
		for range 1 << 12 {
			group := 0
			for range 4 {
				group = group<<6 | min(lowest+d.IntN(4), 63)
			}
			value = append(value, byte(group), byte(group>>8), byte(group>>16))
		}
		d.agree("SET", "h", string(value))
		d.agree("PFCOUNT", "h")
		d.pfAdd("h", 10)
		d.agree("GET", "h")
	}
}
