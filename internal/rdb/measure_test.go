package rdb_test

import (
	"encoding/binary"
	"errors"
	"runtime"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/rdb"
)

func TestEveryEncodingIsMeasured(t *testing.T) {
	t.Parallel()
	for _, f := range fixtures {
		t.Run(f.name, func(t *testing.T) {
			v, err := rdb.ParseWithin(payload(f.body), 20)
			if err != nil {
				t.Fatal(err)
			}
			expectSame(t, v, f.want)
		})
	}
}

// compressedRun returns a string in which the last two bytes of head are repeated
// 132 times for each match.
func compressedRun(head string, matches int) string {
	data := string(byte(len(head)-1)) + head + strings.Repeat("\xe0\xff\x01", matches)
	lengths := binary.BigEndian.AppendUint32([]byte{0xc3, 0x80}, uint32(len(data)))
	return string(binary.BigEndian.AppendUint32(append(lengths, 0x80), uint32(len(head)+264*matches))) + data
}

func TestExpansionIsRefusedBeforeItIsAllocated(t *testing.T) {
	const limit = 1 << 20
	huge, crowded := compressedRun("ab", 100_000), compressedRun("header\x01\x01", 3000)
	for name, body := range map[string]string{
		"string":          "\x00" + huge,
		"field":           "\x04\x01" + str("f") + huge,
		"many strings":    "\x01\x3f" + strings.Repeat(crowded, 0x3f),
		"listpack":        "\x12\x01\x02" + crowded,
		"ziplist":         "\x0a" + crowded,
		"name of a group": "\x13" + streamHead + counters + "\x01" + huge,
	} {
		var before, after runtime.MemStats
		sealed := payload(body)
		runtime.ReadMemStats(&before)
		_, err := rdb.ParseWithin(sealed, limit)
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, rdb.ErrTooLarge) || used > 2*limit {
			t.Errorf("%s: %d bytes allocated, and the error %v", name, used, err)
		}
	}
}
