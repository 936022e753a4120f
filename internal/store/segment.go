package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// An entry is a batch of commits as the journal holds it.
type entry struct {
	seq       Seq
	nextGroup Group // no group from this one up has been written to
	changes   []byte
	ridden    int // how much of them is a Rider's; it is not stored
}

// A segment is a file of the journal, named after its first entry. It holds a run of
// these, big-endian, and then perhaps zeros:
//
//	crc:4 seq:8 nextGroup:8 len(changes):8 changes
//
// The checksum covers all that follows it.
type segment struct {
	first, last Seq   // last is first-1 if there is none
	changes     int64 // their size
	ridden      int64
}

const (
	segmentExt      = ".log"
	entryHeaderSize = 28
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (s *segment) add(e entry) {
	s.last, s.changes, s.ridden = e.seq, s.changes+int64(len(e.changes)), s.ridden+int64(e.ridden)
}

func (s *segment) entries() int64 { return int64(s.last + 1 - s.first) }

// size leaves out the zeros.
func (s *segment) size() int64 { return s.changes + entryHeaderSize*s.entries() }

// weight is how much work a fold is. A Rider's rows are few and long, and soon deleted.
func (s *segment) weight() int64 { return s.size() - s.ridden*3/4 }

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
	for _, n := range [...]uint64{uint64(e.seq), uint64(e.nextGroup), uint64(len(e.changes))} {
		dst = be.AppendUint64(dst, n)
	}
	be.PutUint32(dst[start:], crc32.Update(crc32.Checksum(dst[start+4:], castagnoli), castagnoli, e.changes))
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
	e = entry{seq: Seq(be.Uint64(data[4:])), nextGroup: Group(be.Uint64(data[12:])), changes: data[entryHeaderSize:end]}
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

// readSegment calls use with a segment's entries, which are valid until that returns. They
// stay in the system's cache, where they cost the heap nothing.
func readSegment(dir string, first Seq, use func([]entry) error) (err error) {
	f, err := os.Open(segmentPath(dir, first))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	info, err := f.Stat()
	if err != nil {
		return err
	} else if info.Size() == 0 {
		return use(nil)
	}
	data, err := syscall.Mmap(int(f.Fd()), 0, int(info.Size()), syscall.PROT_READ, syscall.MAP_SHARED)
	if err != nil {
		return &os.PathError{Op: "mmap", Path: f.Name(), Err: err}
	}
	defer func() { err = errors.Join(err, syscall.Munmap(data)) }()
	entries, err := parseSegment(data, first)
	if err != nil {
		return err
	}
	return use(entries)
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
