package rdb

import (
	"encoding/binary"
	"errors"
	"io"
	"strings"
)

// A payload ends with two bytes of version, and a checksum.
const footerSize = 2 + checksumSize

var (
	// ErrPayload means that a payload is damaged, or comes from a newer Redis.
	ErrPayload = errors.New("DUMP payload version or checksum are wrong")
	// ErrNotFunction means that ParseFunctions met something else than a library.
	ErrNotFunction = errors.New("given type is not a function")

	errDraftFunction = errors.New("functions from a release candidate of Redis 7.0 are not supported")
)

// Dump returns the payload of DUMP for a value.
func Dump(v Value) (string, error) {
	return seal(func(e *encoder) {
		e.byte(v.writtenType())
		v.encode(e)
	})
}

// Parse returns the value in a payload of DUMP.
func Parse(payload string) (Value, error) {
	d, size, err := unseal(payload)
	if err != nil {
		return nil, err
	}
	v := d.value(d.byte())
	if d.offset < size {
		d.failf("bytes follow the value")
	}
	if d.err != nil {
		return nil, d.err
	}
	return v, nil
}

// DumpFunctions returns the payload of FUNCTION DUMP for libraries with these
// sources.
func DumpFunctions(sources []string) string {
	payload, _ := seal(func(e *encoder) { // only a collection can fail
		for _, source := range sources {
			e.byte(opFunction)
			e.string(source)
		}
	})
	return payload
}

// ParseFunctions returns the source of each library in a payload of FUNCTION DUMP.
func ParseFunctions(payload string) ([]string, error) {
	d, size, err := unseal(payload)
	if err != nil {
		return nil, err
	}
	var sources []string
	for d.err == nil && d.offset < size {
		switch d.byte() {
		case opFunction:
			sources = append(sources, d.string())
		case opDraftFunction:
			d.check(errDraftFunction)
		default:
			d.check(ErrNotFunction)
		}
	}
	if d.err != nil {
		return nil, d.err
	}
	return sources, nil
}

// seal returns what body writes, followed by a footer.
func seal(body func(*encoder)) (string, error) {
	var payload strings.Builder
	e := &encoder{out: &payload}
	body(e)
	e.buf = binary.LittleEndian.AppendUint16(e.buf, writtenVersion)
	if err := e.finish(); err != nil {
		return "", err
	}
	return payload.String(), nil
}

// unseal checks a payload's footer, and returns a decoder of the size bytes
// before it.
func unseal(payload string) (d *decoder, size int64, err error) {
	if len(payload) < footerSize {
		return nil, 0, ErrPayload
	}
	body, footer := payload[:len(payload)-footerSize], []byte(payload[len(payload)-footerSize:])
	var sum checksum
	_, _ = io.CopyN(&sum, strings.NewReader(payload), int64(len(payload)-checksumSize)) // cannot fail
	if binary.LittleEndian.Uint16(footer) > newestVersion || binary.LittleEndian.Uint64(footer[2:]) != uint64(sum) {
		return nil, 0, ErrPayload
	}
	return &decoder{in: strings.NewReader(body)}, int64(len(body)), nil
}
