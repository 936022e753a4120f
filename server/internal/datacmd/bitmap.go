package datacmd

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"iter"
	"math"
	"math/bits"
	"strings"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

func bitmapFamily() command.Family {
	return command.Family{Name: "bitmap", Categories: command.CatBitmap, Commands: []*command.Command{
		{
			Name: "setbit", Arity: 4, Flags: growingWrite, Keys: firstKey(command.RW | command.Access | command.Update), Run: setBit,
			Syntax: "key offset 0 | 1", Summary: "Sets or clears a bit of a string, and returns what it was.",
		},
		{
			Name: "getbit", Arity: 3, Flags: fastRead, Keys: firstKey(command.RO | command.Access), Run: getBit,
			Syntax: "key offset", Summary: "Returns a bit of a string.",
		},
		{
			Name: "bitcount", Arity: -2, Flags: command.ReadOnly,
			Keys: firstKey(command.RO | command.Access), Run: on(keyspace.DB.String, bitCount),
			Syntax: "key [start end [BYTE | BIT]]", Summary: "Counts the bits of a string that are set.",
		},
		{
			Name: "bitpos", Arity: -3, Flags: command.ReadOnly, Keys: firstKey(command.RO | command.Access), Run: bitPos,
			Syntax: "key 0 | 1 [start [end [BYTE | BIT]]]", Summary: "Finds the first bit of a string that is clear, or set.",
		},
		{
			Name: "bitop", Arity: -4, Flags: growingWrite, Event: "set",
			Keys:   []command.KeySpec{command.Key(2, command.OW|command.Update), command.KeyRange(3, -1, 1, command.RO|command.Access)},
			Run:    bitOp,
			Syntax: "AND | OR | XOR | NOT destination key [key ...]", Summary: "Makes a key hold several strings, combined bit by bit.",
		},
		{
			Name: "bitfield", Arity: -2, Flags: growingWrite, Event: "setbit",
			Keys: varyingKey(command.RW|command.Access|command.Update, bitFieldUse), Run: bitField,
			Syntax:  "key [GET type offset | SET type offset value | INCRBY type offset increment | OVERFLOW WRAP | SAT | FAIL ...]",
			Summary: "Reads and changes integers of any width within a string.",
		},
		{
			Name: "bitfield_ro", Arity: -2, Flags: fastRead, Keys: firstKey(command.RO | command.Access), Run: bitField,
			Syntax: "key [GET type offset ...]", Summary: "Does the same as BITFIELD, but can only read.",
		},
	}}
}

// bitFieldUse takes all but GET and OVERFLOW for a write, nonsense included.
func bitFieldUse(args []string) command.KeyUse {
	for args = args[2:]; len(args) > 0; {
		switch name := command.Keyword(args[0]); {
		case name == "GET" && len(args) > 2:
			args = args[3:]
		case name == "OVERFLOW" && len(args) > 1:
			args = args[2:]
		default:
			return command.RW | command.Access | command.Update
		}
	}
	return command.RO | command.Access
}

// parseBitOffset parses an offset that counts in units of so many bits.
func parseBitOffset(c *command.Call, arg string, unit int64) (int64, error) {
	n, ok := resp.ParseInt(arg)
	if !ok || n < 0 || n > math.MaxInt64/unit || n*unit/8 >= c.Config.ProtoMaxBulkLen {
		return 0, errors.New("ERR bit offset is not an integer or out of range")
	}
	return n * unit, nil
}

// locateBit returns the byte that holds a bit. The most significant bit comes first.
func locateBit(offset int64) (at int, mask byte) { return int(offset / 8), 0x80 >> (offset % 8) }

func setBit(c *command.Call) error {
	offset, err := parseBitOffset(c, c.Args[2], 1)
	if err != nil {
		return err
	}
	if c.Args[3] != "0" && c.Args[3] != "1" {
		return errors.New("ERR bit is not an integer or out of range")
	}
	s, err := c.DB().String(c.Args[1])
	if err != nil {
		return err
	}
	at, mask := locateBit(offset)
	old := byteAt(&s, at)
	b := old &^ mask
	if c.Args[3] == "1" {
		b |= mask
	}
	if b != old || at >= s.Len() {
		s.WriteAt(at, string([]byte{b}))
	}
	return c.Flag(old&mask != 0)
}

func getBit(c *command.Call) error {
	offset, err := parseBitOffset(c, c.Args[2], 1)
	if err != nil {
		return err
	}
	s, err := c.DB().String(c.Args[1])
	if err != nil {
		return err
	}
	at, mask := locateBit(offset)
	return c.Flag(byteAt(&s, at)&mask != 0)
}

// A bitRange is the offsets of a first and a last bit. It is empty if they are
// the wrong way round.
type bitRange struct{ first, last int64 }

// resolveBitRange applies "[BYTE | BIT]" to a range within a string of so many bytes.
func resolveBitRange(start, end int64, unit []string, length int) (bitRange, error) {
	switch {
	case len(unit) == 0 || command.Keyword(unit[0]) == "BYTE":
		first, last := clampStringRange(start, end, int64(length))
		return bitRange{8 * min(first, int64(length)), 8*last + 7}, nil
	case command.Keyword(unit[0]) == "BIT":
		first, last := clampStringRange(start, end, 8*int64(length))
		return bitRange{first, last}, nil
	}
	return bitRange{}, command.ErrSyntax
}

// pieceSize is how much of a long string is copied at a time.
const pieceSize = 16 << 10

// pieces yields the bytes that hold the range, some at a time, with their offset.
// Bits outside the range are those of filler. A piece is valid until the next.
func (r bitRange) pieces(s *keyspace.String, filler byte) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		if r.first > r.last {
			return
		}
		var piece []byte
		fill := func(at int, outside byte) { piece[at] = piece[at]&^outside | filler&outside }
		from, to := int(r.first/8), int(r.last/8)+1
		for at := from; at < to; at += pieceSize {
			piece = append(piece[:0], s.Slice(at, min(at+pieceSize, to))...)
			if at == from {
				fill(0, ^(0xff >> (r.first % 8)))
			}
			if at+len(piece) == to {
				fill(len(piece)-1, 0x7f>>(r.last%8))
			}
			if !yield(at, piece) {
				return
			}
		}
	}
}

func bitCount(c *command.Call, s keyspace.String) error {
	args := c.Args[2:]
	switch {
	case !s.Exists():
		return c.Int(0)
	case len(args) == 0:
		args = []string{"0", "-1"}
	case len(args) == 1 || len(args) > 3:
		return command.ErrSyntax
	}
	ends, err := parseIndexRange(args[0], args[1])
	if err != nil {
		return err
	}
	if ends.start < 0 && ends.start > ends.stop {
		return c.Int(0)
	}
	r, err := resolveBitRange(int64(ends.start), int64(ends.stop), args[2:], s.Len())
	if err != nil {
		return err
	}
	n := 0
	for _, piece := range r.pieces(&s, 0) {
		n += countOnes(piece)
	}
	return c.Int(n)
}

func countOnes(data []byte) (n int) {
	for ; len(data) >= 8; data = data[8:] {
		n += bits.OnesCount64(binary.NativeEndian.Uint64(data))
	}
	for _, b := range data {
		n += bits.OnesCount8(b)
	}
	return n
}

func bitPos(c *command.Call) error {
	bit, err := command.ParseInt(c.Args[2])
	if err != nil {
		return err
	}
	if bit != 0 && bit != 1 {
		return errors.New("ERR The bit argument must be 1 or 0.")
	}
	s, err := c.DB().String(c.Args[1])
	if err != nil {
		return err
	}
	if !s.Exists() {
		return c.Int(int(-bit))
	}
	r, err := parseBitPosRange(c.Args[3:], s.Len())
	if err != nil {
		return err
	}
	unwanted := byte(bit - 1) // eight of the other bit
	for at, piece := range r.pieces(&s, unwanted) {
		if i := skipBytes(piece, unwanted); i < len(piece) {
			return c.Int(8*(at+i) + bits.LeadingZeros8(piece[i]^unwanted))
		}
	}
	// Unless an end is given, the string goes on with zeros.
	if bit == 0 && len(c.Args) < 5 && r.first <= r.last {
		return c.Int(8 * s.Len())
	}
	return c.Int(-1)
}

// parseBitPosRange parses "[start [end [BYTE | BIT]]]".
func parseBitPosRange(args []string, length int) (r bitRange, err error) {
	if len(args) > 3 {
		return r, command.ErrSyntax
	}
	start, end := int64(0), int64(-1)
	if len(args) > 0 {
		if start, err = command.ParseInt(args[0]); err != nil {
			return r, err
		}
	}
	if len(args) > 1 {
		end, err = command.ParseInt(args[1])
	}
	// A bad unit is reported before a bad end.
	r, unitErr := resolveBitRange(start, end, args[min(len(args), 2):], length)
	return r, cmp.Or(unitErr, err)
}

// skipBytes counts the bytes at the start of data that equal b.
func skipBytes(data []byte, b byte) (n int) {
	for word := uint64(b) * 0x0101010101010101; n+8 <= len(data) && binary.NativeEndian.Uint64(data[n:]) == word; {
		n += 8
	}
	for n < len(data) && data[n] == b {
		n++
	}
	return n
}

// A bitOperation merges operands into a result that starts out as filler bytes.
type bitOperation struct {
	filler byte
	merge  func(result, operand uint64) uint64
}

var bitOperations = map[string]bitOperation{
	"AND": {0xff, func(a, b uint64) uint64 { return a & b }},
	"OR":  {0, func(a, b uint64) uint64 { return a | b }},
	"XOR": {0, func(a, b uint64) uint64 { return a ^ b }},
	"NOT": {0, func(_, b uint64) uint64 { return ^b }},
}

func bitOp(c *command.Call) (err error) {
	name := command.Keyword(c.Args[1])
	destination := c.Args[2]
	keys := c.Args[3:]
	op, ok := bitOperations[name]
	if !ok {
		return command.ErrSyntax
	}
	if name == "NOT" && len(keys) > 1 {
		return errors.New("ERR BITOP NOT must be called with a single source key.")
	}
	operands, length := make([]keyspace.String, len(keys)), 0
	for i, key := range keys {
		if operands[i], err = c.DB().String(key); err != nil {
			return err
		}
		length = max(length, operands[i].Len())
	}
	if length == 0 {
		c.DB().Delete(destination)
	} else {
		c.DB().SetString(destination, op.run(operands, length), 0)
	}
	return c.Int(length)
}

// run returns so many bytes of the result. Short operands go on with zeros.
func (op bitOperation) run(operands []keyspace.String, length int) string {
	var result strings.Builder
	result.Grow(length)
	size := (min(length, pieceSize) + 7) &^ 7 // whole words
	blank := bytes.Repeat([]byte{op.filler}, size)
	merged := make([]byte, size)
	piece := make([]byte, size)
	for at := 0; at < length; at += size {
		copy(merged, blank)
		for i := range operands {
			clear(piece[copy(piece, sliceWithin(&operands[i], at, at+size)):])
			for j, order := 0, binary.NativeEndian; j < size; j += 8 {
				order.PutUint64(merged[j:], op.merge(order.Uint64(merged[j:]), order.Uint64(piece[j:])))
			}
		}
		result.Write(merged[:min(size, length-at)])
	}
	return result.String()
}
