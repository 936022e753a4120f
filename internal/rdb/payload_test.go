package rdb_test

import (
	"errors"
	"math"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/rdb"
)

func expectSame(t testing.TB, got, want any) {
	t.Helper()
	if got, want := show(got), show(want); got != want {
		t.Fatalf("\n got %.1000s\nwant %.1000s", got, want)
	}
}

func expectError(t testing.TB, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got the error %v, want one with %q", err, want)
	}
}

func parse(t testing.TB, payload string) rdb.Value {
	t.Helper()
	v, err := rdb.Parse(payload)
	if err != nil {
		t.Fatal(err)
	}
	return v
}

func dump(t testing.TB, v rdb.Value) string {
	t.Helper()
	payload, err := rdb.Dump(v)
	if err != nil {
		t.Fatal(err)
	}
	return payload
}

func TestEveryEncodingIsRead(t *testing.T) {
	t.Parallel()
	for _, f := range fixtures {
		t.Run(f.name, func(t *testing.T) {
			expectSame(t, parse(t, payload(f.body)), f.want)
			expectSame(t, parse(t, dump(t, f.want)), f.want)
		})
	}
}

func TestOldGroupsCountEntriesReadOnlyAtTheEnds(t *testing.T) {
	t.Parallel()
	for lastID, want := range map[string]int64{"\x00\x00": 0, "\x05\x01": 1, "\x06\x01": -1, "\x07\x01": 2, "\x08\x00": -1} {
		s := parse(t, payload("\x0f"+streamHead+"\x01"+str("g")+lastID+"\x00\x00")).(rdb.Stream)
		if g := s.Groups[0]; g.EntriesRead != want {
			t.Errorf("a group at %v has read %d entries, want %d", g.LastID, g.EntriesRead, want)
		}
	}
}

func TestFooterIsChecked(t *testing.T) {
	t.Parallel()
	for _, bad := range []string{"", "short", summed("\x0c\x00"), "\x0a\x00" + littleEndian(0, 8), "\x01" + payload("\x00\x00")[1:]} {
		if _, err := rdb.Parse(bad); !errors.Is(err, rdb.ErrPayload) {
			t.Errorf("Parse(%q): %v", bad, err)
		}
		if _, err := rdb.ParseFunctions(bad); !errors.Is(err, rdb.ErrPayload) {
			t.Errorf("ParseFunctions(%q): %v", bad, err)
		}
	}
	expectSame(t, parse(t, summed("\x00\x01a\x0b\x00")), rdb.String("a"))
}

func TestOnlyLibrariesAreFunctions(t *testing.T) {
	t.Parallel()
	if _, err := rdb.ParseFunctions(payload("\xf5\x01f\x00\x01a")); !errors.Is(err, rdb.ErrNotFunction) {
		t.Errorf("a string: %v", err)
	}
	_, err := rdb.ParseFunctions(payload("\xf6"))
	expectError(t, err, "release candidate")
	_, err = rdb.ParseFunctions(payload("\xf5\x02f"))
	expectError(t, err, "offset 3: unexpected EOF")
}

func TestInvalidValuesAreRefused(t *testing.T) {
	t.Parallel()
	edit := func(s, from, to string) string { return strings.Replace(s, from, to, 1) }
	node := func(from, to string) string { return "\x0f" + nodes(edit(nodeWords, from, to)) + "\x02\x07\x01\x00" }
	groups := "\x13" + streamHead + counters
	for _, c := range []struct{ body, want string }{
		{"\x00\x01ab", "offset 3: bytes follow the value"},
		{"\x08", "unknown value type 8"},
		{"\x07\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03", "module type ReJSON-RL"},
		{"\x00\xc4", "unknown length encoding"},
		{"\x00\xc3\x02\x02\x00a", "compressed"},
		{"\x00\xc3\x03\x01\x01ab", "compressed"},
		{"\x00\xc3\x04\x04\x00a\x20\x01", "compressed"},
		{"\x00\xc3\x04\x0a\x00a\xe0\x00", "compressed"},

		{"\x01\x00", "empty"},
		{"\x02\x00", "empty"},
		{"\x04\x00", "empty"},
		{"\x05\x00", "empty"},
		{"\x0e\x01" + ziplist(), "empty"},
		{"\x02\x02\x011\xc0\x01", `duplicate member "1"`},
		{"\x14" + listpack("a a"), `duplicate member "a"`},
		{"\x10" + listpack("f 1 f 2"), `duplicate field "f"`},
		{"\x11" + listpack("a 1 a 2"), `duplicate member "a"`},
		{"\x10" + listpack("f 1 g"), "odd number"},
		{"\x11" + listpack("a nan"), "NaN"},
		{"\x03\x01\x01a\xfd", "NaN"},
		{"\x05\x01\x01a" + littleEndian(math.Float64bits(math.NaN()), 8), "NaN"},
		{"\x11" + listpack("a one"), "not a number"},
		{"\x12\x01\x03", "unknown quicklist container"},

		{"\x0b" + str("\x00\x00\x00\x00\xff\xff\xff\xff"), "intset: unknown width"},
		{"\x0b" + str("\x02\x00\x00\x00\x02\x00\x00\x00\x07\x00\x01\x00"), "intset: members are out of order"},
		{"\x0b" + str("\x02\x00\x00\x00\x01\x00\x00\x00\x01\x00\x07\x00"), "intset: bytes follow"},
		{"\x09" + str("\x02\x01f\x01\x00v\xff"), "zipmap: wrong count"},
		{"\x09" + str("\x01\x01f\xff"), "zipmap: it ends within"},
		{"\x0a" + edit(ziplist("\x01a"), "\x0e\x00", "\x0f\x00"), "ziplist: wrong size"},
		{"\x0a" + edit(ziplist("\x01a"), "\x0a", "\x0b"), "ziplist: wrong offset"},
		{"\x0a" + edit(ziplist("\x01a"), "\x01", "\x02"), "ziplist: wrong count"},
		{"\x0a" + edit(ziplist("\x01a", "\x01b"), "a\x03", "a\x02"), "ziplist: wrong size of an element"},
		{"\x0a" + ziplist("\xc1"), "ziplist: unknown encoding"},
		{"\x14" + edit(listpack("a"), "\x0a\x00", "\x0b\x00"), "listpack: wrong size"},
		{"\x14" + edit(listpack("a"), "\x01", "\x02"), "listpack: wrong count"},
		{"\x14" + edit(listpack("a"), "a\x02", "a\x03"), "listpack: wrong size of an element"},
		{"\x14" + edit(listpack("a"), "\x81", "\xf5"), "listpack: unknown encoding"},
		{"\x14" + edit(listpack("a"), "\x81", "\x89"), "listpack: it is cut short"},

		{"\x0f\x01" + str("id"), "ID of 2 bytes"},
		{node("2 1 1", "1 1 1"), "wrong count of entries"},
		{node("2 1 1", "2 0 1"), "wrong count of entries"},
		{node("2 1 1", "2 1 -1"), "cut short"},
		{node("2 1 1", "2 x 1"), "text where a number is due"},
		{node("f 0", "f 1"), "header does not end"},
		{node("a 4", "a 5"), "wrong size of an entry"},
		{node("2 g c", "-9223372036854775806 g c"), "cut short"},
		{node("2 g c g d 8", "0 4"), "7-1 has no fields"},
		{node("0 2 0 2", "0 0 0 2"), "5-1 is out of order"},
		{node("2 0 0 a", "2 -5 -1 a"), "0-0 is out of order"},
		{node("0 2 0 2", "0 3 0 2"), "8-1 is past the last ID"},
		{"\x0f" + nodes(nodeWords) + "\x03", "not the 3 that it declares"},
		{"\x13" + streamHead + "\x05\x00\x06\x01\x03\x00", "not at its first ID"},
		{"\x13" + streamHead + "\x05\x01\x06\x01\x01\x00", "only 1 were added"},
		{groups + "\x02" + group + group, `duplicate group "g"`},
		{groups + "\x01" + str("g") + "\x05\x01\x81" + rawID(1<<63, 0)[:8] + "\x00\x00", "entries were read"},
		{groups + "\x01" + groupHead + "\x01" + pending + "\x00", "5-1 has no owner"},
		{groups + "\x01" + groupHead + "\x02" + pending + pending + "\x00", "pending entry 5-1 is out of order"},
		{groups + "\x01" + groupHead + "\x00\x01" + consumer + owned, "is not pending"},
		{groups + "\x01" + groupHead + "\x01" + pending + "\x02" + consumer + owned + edit(consumer, "c", "d") + owned, "two owners"},
		{groups + "\x01" + groupHead + "\x00\x02" + consumer + "\x00" + consumer + "\x00", `duplicate consumer "c"`},
	} {
		_, err := rdb.Parse(payload(c.body))
		expectError(t, err, c.want)
	}
}

func TestDeclaredLengthsAllocateNothing(t *testing.T) {
	const gigabyte = "\x80\x40\x00\x00\x00"
	bodies := []string{"\x00\xc3\x02" + gigabyte + "\x00a", "\x0b" + str("\x08\x00\x00\x00\xff\xff\xff\x7f")}
	for typ := range byte(22) {
		bodies = append(bodies, string(typ)+gigabyte, string(typ)+"\x81\xff\xff\xff\xff\xff\xff\xff\xff")
	}
	for _, body := range bodies {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := rdb.Parse(payload(body))
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; err == nil || used > 1<<20 {
			t.Errorf("%q: %d bytes allocated, and the error %v", body, used, err)
		}
	}
}

func TestTruncatedValuesAreRefused(t *testing.T) {
	t.Parallel()
	for _, f := range fixtures {
		for size := range len(f.body) {
			_, err := rdb.Parse(payload(f.body[:size]))
			expectError(t, err, "unexpected EOF")
		}
	}
}

func seeded(t *testing.T) *rand.Rand {
	t.Helper()
	seed := rand.Uint64()
	t.Log("seed", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

// corrupt changes up to three bytes.
func corrupt(random *rand.Rand, sound string) string {
	data := []byte(sound)
	for range 1 + random.IntN(3) {
		b := &data[random.IntN(len(data))]
		*b = []byte{*b + 1, *b - 1, 0, 0xff, byte(random.Uint32())}[random.IntN(5)]
	}
	return string(data)
}

// checkBody requires either an error with its offset, or a value that survives
// being written and read.
func checkBody(t *testing.T, body string) {
	t.Helper()
	if _, err := rdb.ParseFunctions(payload(body)); err != nil {
		expectError(t, err, "offset ")
	}
	if v, err := rdb.Parse(payload(body)); err != nil {
		expectError(t, err, "offset ")
	} else {
		expectSame(t, parse(t, dump(t, v)), v)
	}
}

func TestCorruptValuesAreRefusedOrValid(t *testing.T) {
	t.Parallel()
	random := seeded(t)
	for _, f := range fixtures {
		for range 1000 {
			checkBody(t, corrupt(random, f.body))
		}
	}
}

func FuzzPayload(f *testing.F) {
	f.Add("\xf5\x01f")
	for _, fixture := range fixtures {
		f.Add(fixture.body)
	}
	f.Fuzz(checkBody)
}
