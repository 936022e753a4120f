package datacmd

import (
	"errors"
	"math"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

// A field is an integer that starts at any bit of a string.
type field struct {
	signed        bool
	width, offset int64
}

// parseField parses a type such as "i16", and an offset. After a #, that counts
// in fields instead of bits.
func parseField(c *command.Call, typ, offset string) (f field, err error) {
	f.signed = strings.HasPrefix(typ, "i")
	if f.signed || strings.HasPrefix(typ, "u") {
		f.width, _ = resp.ParseInt(typ[1:])
	}
	if f.width < 1 || f.width > 64 || f.width == 64 && !f.signed {
		return f, errors.New("ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.")
	}
	if index, ok := strings.CutPrefix(offset, "#"); ok {
		f.offset, err = parseBitOffset(c, index, f.width)
	} else {
		f.offset, err = parseBitOffset(c, offset, 1)
	}
	return f, err
}

func (f field) limits() (lo, hi int64) {
	if f.signed {
		return math.MinInt64 >> (64 - f.width), math.MaxInt64 >> (64 - f.width)
	}
	return 0, math.MaxInt64 >> (63 - f.width)
}

// wrap keeps as many bits of n as the field has.
func (f field) wrap(n int64) int64 {
	spare := 64 - f.width
	if f.signed {
		return n << spare >> spare
	}
	return int64(uint64(n) << spare >> spare)
}

// eachByte visits the bytes that the field lies in. Shifting a byte left by shift,
// which is negative if the field ends within it, lines it up with the field's value.
func (f field) eachByte(visit func(at int, shift int64)) {
	end := f.offset + f.width
	for at := f.offset / 8; 8*at < end; at++ {
		visit(int(at), end-8*(at+1))
	}
}

func shiftLeft(n uint64, by int64) uint64 {
	if by < 0 {
		return n >> -by
	}
	return n << by
}

func (f field) read(p *patch) int64 {
	var n uint64
	f.eachByte(func(at int, shift int64) { n |= shiftLeft(uint64(p.Byte(at)), shift) })
	return f.wrap(int64(n))
}

func (f field) write(p *patch, n int64) {
	f.eachByte(func(at int, shift int64) {
		mask := byte(shiftLeft(math.MaxUint64>>(64-f.width), -shift))
		p.SetByte(at, p.Byte(at)&^mask|byte(shiftLeft(uint64(n), -shift))&mask)
	})
}

// A fieldOp is one of the operations of a BITFIELD.
type fieldOp struct {
	field
	verb     string // GET, SET or INCRBY
	operand  int64
	overflow string // WRAP, SAT or FAIL
}

func parseFieldOps(c *command.Call) (ops []fieldOp, err error) {
	overflow := "WRAP"
	for args := c.Args[2:]; len(args) > 0 && err == nil; {
		switch op := (fieldOp{verb: command.Keyword(args[0]), overflow: overflow}); {
		case op.verb == "OVERFLOW" && len(args) > 1:
			overflow, args = command.Keyword(args[1]), args[2:]
			if overflow != "WRAP" && overflow != "SAT" && overflow != "FAIL" {
				err = errors.New("ERR Invalid OVERFLOW type specified")
			}
		case op.verb == "GET" && len(args) > 2:
			op.field, err = parseField(c, args[1], args[2])
			ops, args = append(ops, op), args[3:]
		case (op.verb == "SET" || op.verb == "INCRBY") && len(args) > 3:
			if op.field, err = parseField(c, args[1], args[2]); err == nil {
				op.operand, err = command.ParseInt(args[3])
			}
			ops, args = append(ops, op), args[4:]
		default:
			err = command.ErrSyntax
		}
	}
	return ops, err
}

func (op fieldOp) writes() bool { return op.verb != "GET" }

// outcome returns the field's next value, or old and false if the operation fails.
func (op fieldOp) outcome(old int64) (n int64, ok bool) {
	lo, hi := op.limits()
	var above, below bool
	if op.verb == "SET" {
		// As in Redis, a value is also too high if it is negative and the field
		// unsigned, or if its distance from the highest overflows.
		n = op.operand
		above, below = op.width < 64 && hi-n < 0 || !op.signed && n < 0, n < lo
	} else {
		n = old + op.operand
		above, below = op.operand > 0 && (n < old || n > hi), op.operand < 0 && (n > old || n < lo)
	}
	switch {
	case !above && !below || op.overflow == "WRAP":
		return op.wrap(n), true
	case op.overflow == "FAIL":
		return old, false
	case above:
		return hi, true
	}
	return lo, true
}

func (op fieldOp) run(p *patch, w resp.Writer) {
	old := op.read(p)
	if !op.writes() {
		w.Int(old)
		return
	}
	n, ok := op.outcome(old)
	op.write(p, n) // even a failure makes the string long enough
	switch {
	case !ok:
		w.Null()
	case op.verb == "SET":
		w.Int(old)
	default:
		w.Int(n)
	}
}

func bitField(c *command.Call) error {
	ops, err := parseFieldOps(c)
	if err != nil {
		return err
	}
	if !c.Command.Is(command.Write) && slices.ContainsFunc(ops, fieldOp.writes) {
		return errors.New("ERR BITFIELD_RO only supports the GET subcommand")
	}
	s, err := c.DB().String(c.Args[1])
	if err != nil {
		return err
	}
	p := patch{target: &s}
	c.Reply.Array(len(ops))
	for _, op := range ops {
		op.run(&p, c.Reply)
	}
	p.apply()
	return nil
}
