package store

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"
)

// FuzzJournal gives the reader pieces whose checksums hold, since it is behind those
// that its work begins. A piece is made of seq, index, count, and sized changes.
func FuzzJournal(f *testing.F) {
	var c Changes
	c.Put(Scripts, Row{Name: "row", Value: []byte("value")})
	c.Drop(40)
	f.Add(appendSized([]byte{1, 0, 1}, c.data))
	f.Add(slices.Concat(appendSized([]byte{1, 0, 2}, c.data[:5]), appendSized([]byte{1, 1, 2}, c.data[5:]), []byte{2, 0, 9, 0}))
	f.Add([]byte{1, 0, 0, 0})
	f.Add([]byte{1, 0, 3, 0, 1, 1, 2, 0})
	f.Add([]byte{1, 0, 1, 2, opDrop, byte(Databases)})
	f.Fuzz(func(t *testing.T, data []byte) {
		r := journalReader{next: 1}
		var accepted []byte
		count := 0
		for d := (decoder{data: data}); ; {
			seq, index, of, piece := Seq(d.uvarint()), int(uint32(d.uvarint())), int(uint32(d.uvarint())), d.sized()
			key := pieceKey(entry{seq: seq, nextGroup: firstFreeGroup}, index, of, piece)
			if d.err != nil || r.add(key, piece) != nil {
				break
			}
			// Such an entry would pass for one that a crash cut short, or for a whole one.
			if index >= of || index > 0 && of != count {
				t.Fatalf("piece %d of %d is accepted, after one of %d", index, of, count)
			}
			accepted, count = append(accepted, piece...), of
		}
		var read []byte
		for i, e := range r.entries {
			if read = append(read, e.changes...); e.seq != Seq(i+1) {
				t.Fatalf("entry %d has number %d", i+1, e.seq)
			}
		}
		if !bytes.Equal(append(read, r.changes...), accepted) {
			t.Fatalf("the pieces %q are read as %q", accepted, read)
		}
		if _, dropped, err := coalesce(r.entries); err == nil && slices.ContainsFunc(dropped, Group.fixed) {
			t.Fatalf("the groups %d would be dropped", dropped)
		}
	})
}

func FuzzFiles(f *testing.F) {
	f.Add(append(make([]byte, 20), 0x80, 0, 8, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 0, 0, 0, 0))
	f.Add(binary.BigEndian.AppendUint32([]byte("index\x00\x00\x00\x05\x10\x01"), 2))
	f.Fuzz(func(t *testing.T, data []byte) {
		if first, last := logVersions(data); first == 0 && last != 0 {
			t.Fatalf("the log has version %d, but no first", last)
		}
		if _, err := checkTable(data); err == nil {
			t.Fatal("a checksum was guessed")
		}
	})
}
