// Package resp reads requests and writes replies in the Redis protocol,
// versions 2 and 3.
package resp

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"unsafe"
)

// ReadBufferSize is the most that a Reader asks for at once, but for a long argument.
const ReadBufferSize = 8 << 10

const (
	maxLine = 64 << 10

	// What a client may send before it has authenticated.
	guestMaxArgs = 10
	guestMaxBulk = 16 << 10

	// argOverhead is what an argument costs beside its bytes.
	argOverhead = 16
	// keptArgs bounds the argument slice that a Reader keeps between requests.
	keptArgs = 1024
	// maxInterned is the longest argument that it keeps too.
	maxInterned = 40
	// maxBatch is the most requests that are parsed at once.
	maxBatch = 32
)

// A ProtocolError is a malformed request. The stream cannot be read past it.
type ProtocolError string

func (e ProtocolError) Error() string { return "ERR Protocol error: " + string(e) }

// Limits bound one request.
type Limits struct {
	Bulk    int64 // the longest argument
	Request int64 // all arguments together
	Guest   bool  // the client has yet to authenticate, and gets far less
}

// A Reader parses requests: arrays of bulk strings, or inline commands. Its
// memory grows with the bytes that arrive, never with a length that a client
// declares.
type Reader struct {
	in   *bufio.Reader
	args []string // of all requests in batch
	// batch holds requests that were parsed together. The first taken have been returned, and the
	// others are still in the buffer, with these sizes.
	batch [][]string
	sizes []int
	taken int
	// recent holds the last short argument in each of the first places.
	recent [8]string
}

// NewReader returns a Reader that calls r.Read only when it has no complete
// request left.
func NewReader(r io.Reader) *Reader {
	return &Reader{in: bufio.NewReaderSize(r, ReadBufferSize)}
}

// Next returns the next request, which has at least one argument. The slice is
// valid until the next call; its strings may be kept.
func (r *Reader) Next(limits Limits) ([]string, error) {
	if r.taken < len(r.batch) && !limits.Guest {
		return r.take(), nil
	}
	clear(r.args)
	clear(r.batch)
	r.args, r.batch, r.sizes = r.args[:0], r.batch[:0], r.sizes[:0]
	r.taken = 0
	if cap(r.args) > keptArgs {
		r.args = nil
	}
	for len(r.args) == 0 {
		first, err := r.in.Peek(1)
		switch {
		case err != nil:
		case first[0] != '*':
			err = r.readInline()
		case r.parseBatch(limits):
			return r.take(), nil
		default:
			err = r.readArray(limits)
		}
		if err != nil {
			return nil, err
		}
	}
	return r.args, nil
}

// Batch returns the last request and those that have arrived behind it, if Next has only just
// parsed them. They are valid until the next call of Next.
func (r *Reader) Batch() [][]string {
	if r.taken != 1 {
		return nil
	}
	return r.batch
}

func (r *Reader) take() []string {
	_, _ = r.in.Discard(r.sizes[r.taken]) // it is buffered
	r.taken++
	return r.batch[r.taken-1]
}

// parseBatch parses the usual requests, plain ones that have arrived whole, in one pass. It
// reports false if the first is any other, and leaves that to readArray.
func (r *Reader) parseBatch(limits Limits) bool {
	data, _ := r.in.Peek(r.in.Buffered()) // that cannot fail
	for len(r.batch) < maxBatch && !limits.Guest {
		start := len(r.args)
		rest, ok := r.parsePlain(data, min(limits.Bulk, limits.Request))
		if !ok {
			r.args = slices.Delete(r.args, start, len(r.args))
			break
		}
		r.batch = append(r.batch, slices.Clip(r.args[start:]))
		r.sizes = append(r.sizes, len(data)-len(rest))
		data = rest
	}
	return len(r.batch) > 0
}

// parsePlain takes a request off data, and adds to args.
func (r *Reader) parsePlain(data []byte, limit int64) (rest []byte, ok bool) {
	count, rest := cutLength(data, '*')
	if count <= 0 || int64(len(data)+count*argOverhead) > limit {
		return nil, false
	}
	for i := range count {
		var size int
		if size, rest = cutLength(rest, '$'); size < 0 || len(rest) < size+2 {
			return nil, false
		}
		r.args, rest = append(r.args, r.intern(i, rest[:size])), rest[size+2:]
	}
	return rest, true
}

// cutLength takes a line such as "$12" off data. The length is -1 unless it is short and plain.
func cutLength(data []byte, mark byte) (length int, rest []byte) {
	const maxDigits = 4
	if len(data) < 4 || data[0] != mark {
		return -1, nil
	}
	i := 1
	for ; i <= maxDigits && i < len(data)-2 && data[i]-'0' <= 9; i++ {
		length = 10*length + int(data[i]-'0')
	}
	if i == 1 || i > 2 && data[1] == '0' || data[i] != '\r' || data[i+1] != '\n' {
		return -1, nil
	}
	return length, data[i+2:]
}

// intern spares an allocation for an argument that is the same as in the request before,
// as a command's name, a script's SHA-1 and options most often are.
func (r *Reader) intern(i int, arg []byte) string {
	if i >= len(r.recent) || len(arg) > maxInterned {
		return string(arg)
	}
	if r.recent[i] != string(arg) {
		r.recent[i] = string(arg)
	}
	return r.recent[i]
}

func (r *Reader) readInline() error {
	line, err := r.readLine("too big inline request")
	if err != nil {
		return err
	}
	args, ok := SplitArgs(string(line))
	if !ok {
		return ProtocolError("unbalanced quotes in request")
	}
	r.args = append(r.args, args...)
	return nil
}

func (r *Reader) readArray(limits Limits) error {
	line, err := r.readLine("too big mbulk count string")
	if err != nil {
		return err
	}
	count, ok := ParseInt(line[1:])
	switch {
	case !ok || count > math.MaxInt32:
		return ProtocolError("invalid multibulk length")
	case limits.Guest && count > guestMaxArgs:
		return ProtocolError("unauthenticated multibulk length")
	}
	room := limits.Request
	for range count {
		size, err := r.readBulkHeader(limits)
		if err != nil {
			return err
		}
		if room -= size + argOverhead; room < 0 {
			return ProtocolError("request is larger than client-query-buffer-limit")
		}
		arg, err := r.readBulk(int(size))
		if err != nil {
			return err
		}
		r.args = append(r.args, arg)
	}
	return nil
}

func (r *Reader) readBulkHeader(limits Limits) (int64, error) {
	line, err := r.readLine("too big bulk count string")
	if err != nil {
		return 0, err
	}
	if len(line) == 0 {
		return 0, ProtocolError("expected '$', got ' '")
	}
	if line[0] != '$' {
		return 0, ProtocolError(fmt.Sprintf("expected '$', got '%s'", line[:1]))
	}
	size, ok := ParseInt(line[1:])
	switch {
	case !ok || size < 0 || size > limits.Bulk:
		return 0, ProtocolError("invalid bulk length")
	case limits.Guest && size > guestMaxBulk:
		return 0, ProtocolError("unauthenticated bulk length")
	}
	return size, nil
}

// readBulk reads size bytes. Like Redis, it skips the two that follow unseen.
func (r *Reader) readBulk(size int) (string, error) {
	var arg string
	if size <= ReadBufferSize {
		data, err := r.in.Peek(size)
		if err != nil {
			return "", err
		}
		arg = string(data)
		_, _ = r.in.Discard(size) // just peeked
	} else {
		var err error
		if arg, err = r.readLargeBulk(size); err != nil {
			return "", err
		}
	}
	_, err := r.in.Discard(2)
	return arg, err
}

// readLargeBulk takes no more memory than four times what has already arrived.
func (r *Reader) readLargeBulk(size int) (string, error) {
	var data []byte
	for got := 0; got < size; got = len(data) {
		next := size
		for next > max(4*got, ReadBufferSize) {
			next = (next + 3) / 4
		}
		data = append(make([]byte, 0, next), data...)[:next]
		if _, err := io.ReadFull(r.in, data[got:]); err != nil {
			return "", err
		}
	}
	return unsafe.String(&data[0], size), nil // nothing else has the bytes
}

// readLine returns a line without its ending. It is valid until the next read.
func (r *Reader) readLine(tooLong ProtocolError) ([]byte, error) {
	line, err := r.in.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		line, err = r.readLongLine(bytes.Clone(line), tooLong)
	}
	if err != nil {
		return nil, err
	}
	return bytes.TrimSuffix(line[:len(line)-1], []byte{'\r'}), nil
}

// readLongLine finishes a line that outgrew the buffer. It goes byte by byte so
// as to refuse an endless line as soon as it passes the limit.
func (r *Reader) readLongLine(line []byte, tooLong ProtocolError) ([]byte, error) {
	for len(line) <= maxLine {
		c, err := r.in.ReadByte()
		if err != nil {
			return nil, err
		}
		line = append(line, c)
		if c == '\n' {
			return line, nil
		}
	}
	return nil, tooLong
}
