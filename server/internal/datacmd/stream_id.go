package datacmd

import (
	"errors"
	"math"
	"strconv"
	"strings"

	"github.com/moonsett/moonsett/internal/keyspace"
)

var errInvalidID = errors.New("ERR Invalid stream ID specified as stream command argument")

const maxIDLen = 127

// parseID parses "ms-seq", or "ms" for "ms-0".
func parseID(arg string) (keyspace.StreamID, error) { return parsePartialID(arg, 0) }

// parsePartialID parses "ms-seq", or "ms" with the given sequence number implied.
func parsePartialID(arg string, seq uint64) (keyspace.StreamID, error) {
	msText, seqText, whole := strings.Cut(arg, "-")
	ms, ok := parseUnsigned(msText)
	if ok && whole {
		seq, ok = parseUnsigned(seqText)
	}
	if !ok || len(arg) > maxIDLen {
		return keyspace.StreamID{}, errInvalidID
	}
	return keyspace.StreamID{Ms: ms, Seq: seq}, nil
}

// parseUnsigned allows blanks, a plus sign and zeros in front, as C does.
func parseUnsigned(s string) (n uint64, ok bool) {
	n, err := strconv.ParseUint(strings.TrimPrefix(strings.TrimLeft(s, " \t\n\v\f\r"), "+"), 10, 64)
	return n, err == nil
}

// parseIDOrEdge parses an ID that may lack its sequence number, or "-" or "+" for the least or the
// greatest.
func parseIDOrEdge(arg string, seq uint64) (keyspace.StreamID, error) {
	switch arg {
	case "-":
		return keyspace.StreamID{}, nil
	case "+":
		return keyspace.MaxStreamID, nil
	}
	return parsePartialID(arg, seq)
}

// parseIDRange returns the first and the last ID that a range includes.
func parseIDRange(low, high string) (first, last keyspace.StreamID, err error) {
	if first, err = parseRangeStart(low); err != nil {
		return first, last, err
	}
	last, err = parseIDBound(high, "end", math.MaxUint64, keyspace.StreamID.Previous)
	return first, last, err
}

func parseRangeStart(arg string) (keyspace.StreamID, error) {
	return parseIDBound(arg, "start", 0, keyspace.StreamID.Next)
}

// parseIDBound parses one side of a range. After "(" it takes a step inward.
func parseIDBound(arg, side string, seq uint64, inward func(keyspace.StreamID) (keyspace.StreamID, bool)) (keyspace.StreamID, error) {
	arg, exclusive := strings.CutPrefix(arg, "(")
	if !exclusive {
		return parseIDOrEdge(arg, seq)
	}
	id, err := parsePartialID(arg, seq)
	if err != nil {
		return id, err
	}
	id, ok := inward(id)
	if !ok {
		return id, errors.New("ERR invalid " + side + " ID for the interval")
	}
	return id, nil
}

// A newID is the ID that XADD is asked for. The stream may get to choose its
// sequence number, or all of it.
type newID struct {
	keyspace.StreamID
	anyMs, anySeq bool
}

func parseNewID(arg string) (id newID, err error) {
	if arg == "*" {
		return newID{anyMs: true, anySeq: true}, nil
	}
	if strings.HasSuffix(arg, "-*") {
		arg, id.anySeq = strings.TrimSuffix(arg, "*")+"0", true
	}
	id.StreamID, err = parseID(arg)
	return id, err
}

// after settles the ID of the entry that follows last.
func (id newID) after(last keyspace.StreamID, now int64) (keyspace.StreamID, error) {
	next, ok := last.Next()
	if id.anyMs {
		id.Ms = max(uint64(now), next.Ms)
	}
	switch {
	case !ok:
		return next, errors.New("ERR The stream has exhausted the last possible ID, unable to add more items")
	case id.anySeq && id.Ms == next.Ms:
		return next, nil
	case id.Before(next):
		return next, errors.New("ERR The ID specified in XADD is equal or smaller than the target stream top item")
	}
	return id.StreamID, nil
}
