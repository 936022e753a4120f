package store

import (
	"bytes"
	"encoding/binary"
	"maps"
	"slices"
	"testing"
)

// FuzzJournal puts any bytes after an entry whose checksum holds, whatever its changes.
func FuzzJournal(f *testing.F) {
	var c Changes
	c.Put(Scripts, Row{Name: "row", Value: []byte("value")})
	c.Drop(40)
	f.Add(c.data, make([]byte, 100))
	f.Add(c.data[:5], bytes.Repeat([]byte{0xff}, entryHeaderSize))
	f.Add([]byte{opDrop, byte(Databases)}, appendEntryHeader(nil, entry{seq: 1}))
	f.Fuzz(func(t *testing.T, changes, tail []byte) {
		header := appendEntryHeader(nil, entry{seq: 1, nextBucket: firstFreeBucket, changes: parts{changes}})
		entries, err := parseSegment(slices.Concat(header, changes, tail), 1)
		if err != nil {
			return
		}
		if len(entries) == 0 || !bytes.Equal(entries[0].changes[0], changes) || entries[len(entries)-1].seq != Seq(len(entries)) {
			t.Fatalf("the segment is read as %v", entries)
		}
		if set, err := coalesce(entries); err == nil && slices.ContainsFunc(slices.Collect(maps.Keys(set.dropped)), Bucket.fixed) {
			t.Fatalf("the groups %v would be dropped", set.dropped)
		}
	})
}

func FuzzFiles(f *testing.F) {
	f.Add(append(make([]byte, 20), 0x80, 0, 8, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 0, 0, 0, 0))
	f.Add(binary.BigEndian.AppendUint32([]byte("index\x00\x00\x00\x05\x10\x01"), 2))
	f.Fuzz(func(t *testing.T, data []byte) {
		if span := parseLog(data); span.end > int64(len(data)) || span.end == 0 && span.last != 0 {
			t.Fatalf("a log of %d bytes is read as %+v", len(data), span)
		}
		if _, err := checkTable(data); err == nil {
			t.Fatal("a checksum was guessed")
		}
	})
}
