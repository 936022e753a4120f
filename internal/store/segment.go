package store

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"path/filepath"
	"strconv"
	"strings"
)

// An entry is a batch of commits as the journal holds it.
type entry struct {
	seq        Seq
	nextBucket Bucket // no bucket from this one up has been written to
	changes    parts
	hookBytes  int // how much of them is a BatchHook's; it is not stored
}

// size returns the bytes that e takes in a segment.
func (e entry) size() int64 { return entryHeaderSize + e.changes.size() }

// weight is how much work it is to fold e, in bytes. A BatchHook's rows are soon deleted, and a
// change is some work however short.
func (e entry) weight() int64 {
	const leastPerChange = 32
	return entryHeaderSize + max(e.changes.size()-int64(e.hookBytes)*3/4, leastPerChange*e.changes.count())
}

// A segment is a file of the journal, named after its first entry. It holds a series of
// these, big-endian, and then perhaps zeros:
//
//	crc:4 seq:8 nextBucket:8 len(changes):8 changes
//
// The checksum covers all that follows it.
type segment struct {
	first, last Seq   // last is first-1 if there is none
	changes     int64 // their size
	weight      int64
}

const (
	segmentExt      = ".log"
	entryHeaderSize = 28
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (s *segment) add(e entry) {
	s.last = e.seq
	s.changes += e.changes.size()
	s.weight += e.weight()
}

func (s *segment) entries() int64 { return int64(s.last + 1 - s.first) }

// size returns the bytes of the segment's entries, without the zeros after them.
func (s *segment) size() int64 { return s.changes + entryHeaderSize*s.entries() }

func segmentPath(dir string, first Seq) string {
	return filepath.Join(dir, fmt.Sprintf("%020d%s", first, segmentExt))
}

func segmentNumber(name string) (first Seq, ok bool) {
	digits, ok := strings.CutSuffix(name, segmentExt)
	number, err := strconv.ParseUint(digits, 10, 64)
	return Seq(number), ok && err == nil
}

func appendEntryHeader(dst []byte, e entry) []byte {
	start, be := len(dst), binary.BigEndian
	dst = be.AppendUint32(dst, 0)
	for _, n := range [...]uint64{uint64(e.seq), uint64(e.nextBucket), uint64(e.changes.size())} {
		dst = be.AppendUint64(dst, n)
	}
	crc := crc32.Checksum(dst[start+4:], castagnoli)
	for _, part := range e.changes {
		crc = crc32.Update(crc, castagnoli, part)
	}
	be.PutUint32(dst[start:], crc)
	return dst
}

// cutEntry takes the entry seq off data. If that is not whole, rest is where the next one
// would begin, as far as that can be told.
func cutEntry(data []byte, seq Seq) (e entry, rest []byte, whole bool) {
	be := binary.BigEndian
	if len(data) < entryHeaderSize || be.Uint64(data[20:]) > uint64(len(data)-entryHeaderSize) {
		return e, nil, false
	}
	end := entryHeaderSize + be.Uint64(data[20:])
	e = entry{seq: Seq(be.Uint64(data[4:])), nextBucket: Bucket(be.Uint64(data[12:])), changes: parts{data[entryHeaderSize:end]}}
	return e, data[end:], e.seq == seq && be.Uint32(data) == crc32.Checksum(data[4:end], castagnoli)
}

// parseSegment returns the entries up to the first that is not whole. A crash can leave
// one such, but only at the end, since each is synced before the next is written.
func parseSegment(data []byte, first Seq) (entries []entry, err error) {
	for seq := first; ; seq++ {
		e, rest, whole := cutEntry(data, seq)
		if !whole {
			if _, _, goesOn := cutEntry(rest, seq+1); goesOn {
				return nil, errEntryChecksum(seq)
			}
			return entries, nil
		}
		entries, data = append(entries, e), rest
	}
}

// readSegment calls use with a segment's entries, which are valid until that returns.
func readSegment(dir string, first Seq, use func([]entry) error) error {
	return mapFile(segmentPath(dir, first), func(data []byte) error {
		// What was written directly is read from the disk, which may fail.
		var entries []entry
		err := catchFault(func() (err error) {
			entries, err = parseSegment(data, first)
			return err
		})
		if err != nil {
			return err
		}
		return use(entries)
	})
}

func errEntryChecksum(seq Seq) error {
	return fmt.Errorf("the journal is damaged: entry %d fails its checksum", seq)
}

func errEntryMissing(seq Seq) error {
	return fmt.Errorf("the journal is damaged: entry %d is missing", seq)
}

func errJournalEnds(synced Seq) error {
	return fmt.Errorf("the journal is damaged: it ends before entry %d, which was once synced", synced)
}
