package rdb_test

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/moonsett/moonsett/internal/rdb"
)

func expectRecords(t *testing.T, in io.Reader, want ...rdb.Record) {
	t.Helper()
	got, err := readAll(in)
	if err != nil || len(got) != len(want) {
		t.Fatalf("got %d records and the error %v, want %d records", len(got), err, len(want))
	}
	for i := range want {
		expectSame(t, got[i], want[i])
	}
}

func TestOpcodesDescribeOnlyTheNextKey(t *testing.T) {
	t.Parallel()
	const key = "\x00\x01k\x01v"
	data := file("\xfa\x04bits\xc0\x40" + "\xf5\x04code" + key +
		"\xfe\x03\xfb\x05\x02" + "\xfd\x02\x00\x00\x00\xf8\x09" + key + "\xfc" + littleEndian(1<<41, 8) + "\xf9\x00" + key + key)
	v := rdb.String("v")
	want := []rdb.Record{
		rdb.Aux{Name: "bits", Value: "64"},
		rdb.Function{Source: "code"},
		rdb.Key{Name: "k", Value: v},
		rdb.Key{DB: 3, Name: "k", Value: v, ExpireAt: 2000, Idle: 9},
		rdb.Key{DB: 3, Name: "k", Value: v, ExpireAt: 1 << 41, HasFreq: true},
		rdb.Key{DB: 3, Name: "k", Value: v},
	}
	expectRecords(t, iotest.OneByteReader(strings.NewReader(data)), want...)

	var written bytes.Buffer
	if err := writeAll(&written, want...); err != nil {
		t.Fatal(err)
	}
	expectRecords(t, &written, want...)
}

func TestExpiryAtTimeZeroIsNotNever(t *testing.T) {
	t.Parallel()
	data := file("\xfc" + littleEndian(0, 8) + "\x00\x01k\x01v")
	expectRecords(t, strings.NewReader(data), rdb.Key{Name: "k", Value: rdb.String("v"), ExpireAt: 1})
}

func TestReaderStopsAtTheEndOfTheFile(t *testing.T) {
	t.Parallel()
	const key, after = "\x00\x01k\x01v", "*1\r\n$4\r\nPING\r\n"
	for name, data := range map[string]string{
		"checksum":         file(key),
		"checksum of zero": "REDIS0005" + key + "\xff" + littleEndian(0, 8),
		"before checksums": "REDIS0004" + key + "\xff",
	} {
		in := bufio.NewReaderSize(strings.NewReader(data+after), 16)
		r := rdb.NewReader(in)
		for _, want := range []error{nil, io.EOF, io.EOF} {
			if _, err := r.Next(); !errors.Is(err, want) {
				t.Fatalf("%s: got %v, want %v", name, err, want)
			}
		}
		if rest, _ := io.ReadAll(in); string(rest) != after || r.Offset() != int64(len(data)) {
			t.Errorf("%s: stopped at offset %d, before %q", name, r.Offset(), rest)
		}
	}
}

func TestUnreadableFilesNameTheCause(t *testing.T) {
	t.Parallel()
	const module = "\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03"
	for data, want := range map[string]string{
		"*2\r\n$6\r\nSELECT":               "not an RDB file",
		"REDIS0000":                        "not an RDB file",
		"REDIS0012":                        "version 12 is not supported",
		file("\xf7" + module):              "module type ReJSON-RL",
		file("\x07\x03doc" + module):       `key "doc" in database 0: offset 23: data of the Redis module type ReJSON-RL`,
		file("\xf6"):                       "release candidate",
		file("\xfe\x80\xff\xff\xff\xff"):   "database 4294967295 is out of range",
		file("\xfe\x02\x02\x01s\x00"):      `key "s" in database 2: offset 15: empty collection`,
		file("")[:10] + littleEndian(1, 8): "offset 18: wrong checksum",
	} {
		_, err := readAll(strings.NewReader(data))
		expectError(t, err, want)
	}
}

func TestTruncatedFilesAreRefused(t *testing.T) {
	t.Parallel()
	data := file(fixtureRecords())
	for size := range len(data) {
		_, err := readAll(strings.NewReader(data[:size]))
		expectError(t, err, fmt.Sprintf("offset %d: unexpected EOF", size))
	}
}

var errDisk = errors.New("the disk failed")

type failingWriter struct{}

func (failingWriter) Write([]byte) (int, error) { return 0, errDisk }

func TestIOErrorsAreKept(t *testing.T) {
	t.Parallel()
	if _, err := readAll(io.MultiReader(strings.NewReader("REDIS0010"), iotest.ErrReader(errDisk))); !errors.Is(err, errDisk) {
		t.Errorf("reading: %v", err)
	}
	if err := writeAll(failingWriter{}); !errors.Is(err, errDisk) {
		t.Errorf("closing: %v", err)
	}
	const size = 1 << 20
	yielded := 0
	large := rdb.List{Len: size, All: func(yield func(string) bool) {
		for yielded < size && yield(long) {
			yielded++
		}
	}}
	if err := writeAll(failingWriter{}, rdb.Key{Value: large}); !errors.Is(err, errDisk) || yielded == size {
		t.Errorf("writing: %v, after %d elements", err, yielded)
	}
}

func TestFailedWriteLeavesNoWholeFile(t *testing.T) {
	t.Parallel()
	two := list("a", "b").All
	unowned, unordered := stream(rdb.ID{}, 2), stream(rdb.ID{}, 2)
	unowned.Groups[0].Consumers = nil
	unordered.LastID = unordered.FirstID
	for _, c := range []struct {
		value rdb.Value
		want  string
	}{
		{rdb.Set{}, "empty"},
		{rdb.List{Len: 1, All: two}, "the 1 items"},
		{rdb.List{Len: 3, All: two}, "the 3 items"},
		{unowned, "no owner"},
		{unordered, "past the last ID"},
	} {
		var out bytes.Buffer
		w := rdb.NewWriter(&out)
		expectError(t, w.Write(rdb.Key{Name: "k", Value: c.value}), c.want)
		expectError(t, w.Close(), c.want)
		_, err := readAll(&out)
		expectError(t, err, "unexpected EOF")
		_, err = rdb.Dump(c.value)
		expectError(t, err, c.want)
	}
}

func TestLargeCollectionsAreNotCopied(t *testing.T) {
	const size = 32 << 10 // of 1 KiB each
	element := strings.Repeat("x", 1<<10)
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before := heap()
	elements := func(yield func(string) bool) {
		for i := 0; i < size && yield(element); i++ {
			if i == size-1 && heap()-before > 4<<20 {
				t.Error("the writer holds more than 4 MiB")
			}
		}
	}
	entries := func(yield func(rdb.Entry) bool) {
		var id rdb.ID
		elements(func(value string) bool {
			id.Ms++
			return yield(rdb.Entry{ID: id, Fields: fields("f", value)})
		})
	}
	s := rdb.Stream{Entries: rdb.Items[rdb.Entry]{Len: size, All: entries}, FirstID: rdb.ID{Ms: 1}, LastID: rdb.ID{Ms: size}, EntriesAdded: size}
	if err := writeAll(io.Discard, rdb.Key{Value: rdb.List{Len: size, All: elements}}, rdb.Key{Value: s}); err != nil {
		t.Fatal(err)
	}
}

// checkFile requires either an error with its offset, or records that survive being
// written and read. It adds a checksum of zero, so that any content can pass.
func checkFile(t *testing.T, data string) {
	t.Helper()
	records, err := readAll(strings.NewReader(data + "\xff" + littleEndian(0, 8)))
	if err != nil {
		expectError(t, err, "offset ")
		return
	}
	var written bytes.Buffer
	if err := writeAll(&written, records...); err != nil {
		t.Fatal(err)
	}
	expectRecords(t, &written, records...)
}

func TestCorruptFilesAreRefusedOrValid(t *testing.T) {
	t.Parallel()
	random, records := seeded(t), fixtureRecords()
	for range 1000 {
		checkFile(t, corrupt(random, "REDIS0011"+records))
	}
}

func FuzzReader(f *testing.F) {
	f.Add("REDIS0011" + fixtureRecords())
	for _, fixture := range fixtures {
		f.Add("REDIS0011" + fixture.body[:1] + "\x01k" + fixture.body[1:])
	}
	f.Fuzz(checkFile)
}
