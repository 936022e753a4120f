package rdb

import "errors"

const (
	// The top three bits of an LZF instruction tell its kind. Other values than
	// these are the length of a short match.
	lzfLiteral   = 0
	lzfLongMatch = 7

	// lzfMaxRatio is reached by the longest match: 264 bytes from 3.
	lzfMaxRatio = 88
)

var errLZF = errors.New("corrupt compressed string")

// decompress expands LZF data, which must give exactly size bytes.
func decompress(in []byte, size uint64) ([]byte, error) {
	if size > lzfMaxRatio*uint64(len(in)) {
		return nil, errLZF
	}
	out := make([]byte, 0, size)
	for len(in) >= 2 {
		n, low := int(in[0]>>5), int(in[0]&0x1f)
		in = in[1:]
		if n == lzfLiteral {
			if n = low + 1; n > len(in) || n > cap(out)-len(out) {
				return nil, errLZF
			}
			out, in = append(out, in[:n]...), in[n:]
			continue
		}
		if n == lzfLongMatch {
			n, in = n+int(in[0]), in[1:]
			if len(in) == 0 {
				return nil, errLZF
			}
		}
		from := len(out) - (low<<8 | int(in[0])) - 1
		n, in = n+2, in[1:]
		if from < 0 || n > cap(out)-len(out) {
			return nil, errLZF
		}
		// A match may run on into its own output.
		for end := len(out) + n; len(out) < end; {
			out = append(out, out[from:min(len(out), from+end-len(out))]...)
		}
	}
	if len(in) > 0 || len(out) < cap(out) {
		return nil, errLZF
	}
	return out, nil
}
