package rdb_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc64"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/rdb"
)

var jones = crc64.MakeTable(0x95ac9329ac4bc9b5)

func summed(data string) string {
	return data + littleEndian(^crc64.Update(math.MaxUint64, jones, []byte(data)), 8)
}

// payload adds the footer of version 10 to a type and a value.
func payload(body string) string { return summed(body + "\x0a\x00") }

// file adds the header of version 11, and the end, to records.
func file(records string) string { return summed("REDIS0011" + records + "\xff") }

func littleEndian[T int | uint64](n T, size int) string {
	return string(binary.LittleEndian.AppendUint64(nil, uint64(n))[:size])
}

// str encodes a string of less than 16 KiB.
func str(s string) string { return string([]byte{0x40 | byte(len(s)>>8), byte(len(s))}) + s }

// ziplist frames encoded elements.
func ziplist(elements ...string) string {
	body := ""
	tail := 0
	previous := 0
	for _, element := range elements {
		prefix := littleEndian(previous, 1)
		if previous >= 0xfe {
			prefix = "\xfe" + littleEndian(previous, 4)
		}
		tail, previous = len(body), len(prefix+element)
		body += prefix + element
	}
	return str(littleEndian(len(body)+11, 4) + littleEndian(tail+10, 4) + littleEndian(len(elements), 2) + body + "\xff")
}

// listpack encodes each word: a digit as a number, and any other as a string.
func listpack(words string) string {
	body, count := "", 0
	for word := range strings.FieldsSeq(words) {
		element := littleEndian(0x80|len(word), 1) + word
		if len(word) == 1 && word >= "0" && word <= "9" {
			element = string(word[0] - '0')
		}
		body += element + littleEndian(len(element), 1)
		count++
	}
	return str(littleEndian(len(body)+7, 4) + littleEndian(count, 2) + body + "\xff")
}

func rawID(ms, seq uint64) string {
	return string(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, ms), seq))
}

func list(elements ...string) rdb.List { return rdb.List(rdb.ItemsOf(elements)) }
func set(members ...string) rdb.Set    { return rdb.Set(rdb.ItemsOf(members)) }
func hash(pairs ...string) rdb.Hash    { return rdb.Hash(rdb.ItemsOf(fields(pairs...))) }

func fields(pairs ...string) (all []rdb.Field) {
	for pair := range slices.Chunk(pairs, 2) {
		all = append(all, rdb.Field{Name: pair[0], Value: pair[1]})
	}
	return all
}

func sortedSet(scores map[string]float64) rdb.SortedSet {
	var members []rdb.Member
	for name, score := range scores {
		members = append(members, rdb.Member{Name: name, Score: score})
	}
	return rdb.SortedSet(rdb.ItemsOf(members))
}

// The parts of a stream with the entries 5-1 and 7-1, and a deleted one between.
var (
	nodeWords  = "2 1 1 f 0   2 0 0 a 4   3 1 0 b 4   0 2 0 2 g c g d 8"
	streamHead = nodes(nodeWords) + "\x02\x07\x01"
	counters   = "\x05\x01" + "\x06\x01" + "\x03"
	pending    = rawID(5, 1) + littleEndian(1000, 8) + "\x04"
	consumer   = str("c") + littleEndian(2000, 8)
	owned      = "\x01" + rawID(5, 1)
	groupHead  = str("g") + "\x05\x01" + "\x01"
	group      = groupHead + "\x01" + pending + "\x01" + consumer + owned
)

func nodes(words string) string { return "\x01" + str(rawID(5, 1)) + listpack(words) }

func stream(maxDeleted rdb.ID, added uint64) rdb.Stream {
	first, last := rdb.ID{Ms: 5, Seq: 1}, rdb.ID{Ms: 7, Seq: 1}
	return rdb.Stream{
		Entries: rdb.ItemsOf([]rdb.Entry{{ID: first, Fields: fields("f", "a")}, {ID: last, Fields: fields("g", "c", "g", "d")}}),
		FirstID: first, LastID: last, MaxDeletedID: maxDeleted, EntriesAdded: added,
		Groups: []rdb.ConsumerGroup{{
			Name: "g", LastID: first, EntriesRead: 1,
			Pending:   []rdb.Pending{{ID: first, DeliveredAt: 1000, Deliveries: 4}},
			Consumers: []rdb.Consumer{{Name: "c", SeenAt: 2000, Pending: []rdb.ID{first}}},
		}},
	}
}

var long = strings.Repeat("x", 300)

// fixtures has every type. Those up to 19 are also shown to a real Redis.
var fixtures = []struct {
	name, body string
	want       rdb.Value
}{
	{"string with a 64-bit length", "\x00\x81\x00\x00\x00\x00\x00\x00\x00\x02hi", rdb.String("hi")},
	{"integer", "\x00\xc2\x00\x00\x00\x80", rdb.String("-2147483648")},
	{"compressed string", "\x00\xc3\x08\x13" + "\x01ab" + "\x20\x01" + "\xe0\x05\x00", rdb.String("abab" + strings.Repeat("a", 15))},
	{"list", "\x01\x03\x01a\x00\xc0\xff", list("a", "", "-1")},
	{"set", "\x02\x02\x01a\x01b", set("a", "b")},
	{
		"sorted set with scores in text", "\x03\x03\x01a\x041.25\x01b\xfe\x01c\xff",
		sortedSet(map[string]float64{"a": 1.25, "b": math.Inf(1), "c": math.Inf(-1)}),
	},
	{"hash", "\x04\x01\x01f\x01v", hash("f", "v")},
	{"sorted set", "\x05\x01\x01a" + littleEndian(math.Float64bits(0.1), 8), sortedSet(map[string]float64{"a": 0.1})},
	{"zipmap", "\x09" + str("\x02"+"\x01f\x01\x02v.."+"\x01g\x00\x00"+"\xff"), hash("f", "v", "g", "")},
	{"zipmap with a long value", "\x09" + str("\x01\x01f\xfe\x2c\x01\x00\x00\x00"+long+"\xff"), hash("f", long)},
	{
		"list in a ziplist",
		"\x0a" + ziplist("\x01a", "\x41\x2c"+long, "\x80\x00\x00\x00\x01b", "\xf1", "\xfd", "\xfe\x80", "\xc0\x00\x80",
			"\xf0\x00\x00\x80", "\xd0\x00\x00\x00\x80", "\xe0\xff\xff\xff\xff\xff\xff\xff\x7f"),
		list("a", long, "b", "0", "12", "-128", "-32768", "-8388608", "-2147483648", "9223372036854775807"),
	},
	{"intset", "\x0b" + str("\x02\x00\x00\x00\x02\x00\x00\x00\xfe\xff\x07\x00"), set("-2", "7")},
	{"sorted set in a ziplist", "\x0c" + ziplist("\x01b", "\x04-inf", "\x01a", "\xf3"), sortedSet(map[string]float64{"a": 2, "b": math.Inf(-1)})},
	{"hash in a ziplist", "\x0d" + ziplist("\x01f", "\xf2"), hash("f", "1")},
	{"quicklist with an empty node", "\x0e\x03" + ziplist("\x01a", "\x01b") + ziplist() + ziplist("\x01c"), list("a", "b", "c")},
	{"stream 1", "\x0f" + streamHead + "\x01" + str("g") + "\x05\x01" + "\x01" + pending + "\x01" + consumer + owned, stream(rdb.ID{}, 2)},
	{"hash in a listpack", "\x10" + listpack("f 1"), hash("f", "1")},
	{"sorted set in a listpack", "\x11" + listpack("a 1 b 2.5"), sortedSet(map[string]float64{"a": 1, "b": 2.5})},
	{"quicklist 2", "\x12\x02" + "\x02" + listpack("a 1") + "\x01" + str("plain"), list("a", "1", "plain")},
	{"stream 2", "\x13" + streamHead + counters + "\x01" + group, stream(rdb.ID{Ms: 6, Seq: 1}, 3)},
	{"set in a listpack", "\x14" + listpack("a 1"), set("a", "1")},
	{
		"stream 3", "\x15" + streamHead + counters + "\x01" + groupHead + "\x01" + pending + "\x01" + consumer + littleEndian(1500, 8) + owned,
		stream(rdb.ID{Ms: 6, Seq: 1}, 3),
	},
}

// fixtureRecords returns every opcode, and every fixture as a key.
func fixtureRecords() string {
	records := "\xfa\x01a\x01b" + "\xf5\x01f" + "\xfe\x01\xfb\x01\x01" + "\xfd\x01\x00\x00\x00\xf8\x01" + "\x00\x01k\x00" +
		"\xfc" + littleEndian(1, 8) + "\xf9\x01"
	for _, f := range fixtures {
		records += f.body[:1] + str(f.name) + f.body[1:]
	}
	return records
}

// show describes a value or a record. Equal ones get the same text.
func show(v any) string {
	switch v := v.(type) {
	case rdb.List:
		return fmt.Sprintf("list of %d %q", v.Len, slices.Collect(v.All))
	case rdb.Set:
		return "set of " + showSorted(rdb.Items[string](v))
	case rdb.Hash:
		return "hash of " + showSorted(rdb.Items[rdb.Field](v))
	case rdb.SortedSet:
		return "sorted set of " + showSorted(rdb.Items[rdb.Member](v))
	case rdb.Stream:
		return fmt.Sprintf("stream of %d %q %v %v %v %d %+v",
			v.Entries.Len, slices.Collect(v.Entries.All), v.FirstID, v.LastID, v.MaxDeletedID, v.EntriesAdded, v.Groups)
	case rdb.Key:
		value := show(v.Value)
		v.Value = nil
		return fmt.Sprintf("%+v %s", v, value)
	}
	return fmt.Sprintf("%T %q", v, v)
}

func showSorted[T any](items rdb.Items[T]) string {
	var texts []string
	for item := range items.All {
		texts = append(texts, fmt.Sprintf("%#v", item))
	}
	slices.Sort(texts)
	return fmt.Sprint(items.Len, texts)
}

func readAll(in io.Reader) (records []rdb.Record, err error) {
	for r := rdb.NewReader(in); ; {
		record, err := r.Next()
		if errors.Is(err, io.EOF) {
			return records, nil
		}
		if err != nil {
			return records, err
		}
		records = append(records, record)
	}
}

func writeAll(out io.Writer, records ...rdb.Record) error {
	w := rdb.NewWriter(out)
	for _, record := range records {
		if err := w.Write(record); err != nil {
			return err
		}
	}
	return w.Close()
}
