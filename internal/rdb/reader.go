package rdb

import (
	"bufio"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
)

// A Reader reads a file, one record at a time. The checksum comes last, so no
// record is known to be sound until Next has returned io.EOF.
//
// A Reader remembers no keys, and so does not notice one that comes twice.
type Reader struct {
	d       decoder
	sum     checksum
	version uint64 // zero until the header is read
	db      int
}

// NewReader returns a Reader of the file that r starts with. If r is a
// *bufio.Reader, whatever follows the file is left in it.
func NewReader(r io.Reader) *Reader {
	in, ok := r.(*bufio.Reader)
	if !ok {
		in = bufio.NewReaderSize(r, bufferSize)
	}
	reader := new(Reader)
	reader.d.in = io.TeeReader(in, &reader.sum)
	return reader
}

// Offset returns how many bytes of the file have been read.
func (r *Reader) Offset() int64 { return r.d.offset }

// Next returns the next record, which may be kept. It returns io.EOF at the end of
// a sound file, and an error that wraps io.ErrUnexpectedEOF if the file is cut
// short. After any error it only repeats that error.
func (r *Reader) Next() (Record, error) {
	if r.version == 0 {
		r.readHeader()
	}
	for r.d.err == nil {
		if record := r.read(); record != nil && r.d.err == nil {
			return record, nil
		}
	}
	return nil, r.d.err
}

func (r *Reader) readHeader() {
	header := string(r.d.take(uint64(len(magic + "0000"))))
	digits, ok := strings.CutPrefix(header, magic)
	version, err := strconv.ParseUint(digits, 10, 64)
	switch {
	case !ok || err != nil || version == 0:
		r.d.failf("not an RDB file of Redis: it starts with %q", header)
	case version > newestVersion:
		r.d.failf("RDB version %d is not supported: the newest is %d, from Redis 7.2", version, newestVersion)
	}
	r.version = version
}

// read reads one opcode and its operands. Not all of them make a record.
func (r *Reader) read() Record {
	d := &r.d
	switch op := d.byte(); op {
	case opAux:
		return Aux{d.string(), d.string()}
	case opFunction:
		return Function{d.string()}
	case opDraftFunction:
		d.check(errDraftFunction)
	case opModuleAux:
		d.refuseModule()
	case opSelectDB:
		db := d.length()
		if db > math.MaxInt32 {
			d.failf("database %d is out of range", db)
		}
		r.db = int(db)
	case opResizeDB:
		d.length() // keys
		d.length() // keys that expire
	case opEOF:
		r.readEnd()
	default:
		return r.readKey(op)
	}
	return nil
}

// readKey reads the opcodes that describe a key, and then the key.
func (r *Reader) readKey(op byte) Key {
	d, key := &r.d, Key{DB: r.db}
	for ; d.err == nil; op = d.byte() {
		switch op {
		case opExpireSeconds:
			key.ExpireAt = max(d.int(4)*1000, 1) // zero would mean never
		case opExpireMillis:
			key.ExpireAt = max(d.int(8), 1)
		case opIdle:
			key.Idle = d.length()
		case opFreq:
			key.Freq, key.HasFreq = d.byte(), true
		default:
			key.Name = d.string()
			if d.err != nil {
				return key
			}
			key.Value = d.value(op)
			if d.err != nil {
				d.err = keyError(key, d.err)
			}
			return key
		}
	}
	return key
}

func keyError(key Key, err error) error {
	return fmt.Errorf("key %.64q in database %d: %w", key.Name, key.DB, err)
}

func (r *Reader) readEnd() {
	if r.version >= checksumVersion {
		computed := r.sum
		// Redis writes zero under "rdbchecksum no".
		if stored := checksum(r.d.int(checksumSize)); stored != 0 && stored != computed {
			r.d.failf("wrong checksum: the file says %016x, and its bytes give %016x", stored, computed)
		}
	}
	if r.d.err == nil {
		r.d.err = io.EOF
	}
}
