package netio

import "sync/atomic"

const (
	// chunkSize is how far a Queue lets short writes grow one chunk.
	chunkSize = 64 << 10
	// adoptedSize is the length from which a Queue keeps data rather than a copy.
	adoptedSize = 1 << 20
)

// A Queue holds bytes in chunks. Unlike one growing slice, it never needs
// much more memory than it holds. Any goroutine may call Len.
type Queue struct {
	chunks [][]byte
	size   atomic.Int64
}

// Len returns the number of bytes held.
func (q *Queue) Len() int { return int(q.size.Load()) }

// Write adds data, which the caller must not change again if it has adoptedSize or more.
func (q *Queue) Write(data []byte) {
	q.size.Add(int64(len(data)))
	switch last := len(q.chunks) - 1; {
	case len(data) == 0:
	case len(data) >= adoptedSize:
		q.chunks = append(q.chunks, data)
	case last >= 0 && len(q.chunks[last])+len(data) <= chunkSize:
		q.chunks[last] = append(q.chunks[last], data...)
	default:
		q.chunks = append(q.chunks, append([]byte(nil), data...))
	}
}

// Take removes and returns the first bytes, limit of them at most.
func (q *Queue) Take(limit int) []byte {
	if len(q.chunks) == 0 {
		return nil
	}
	data := q.chunks[0]
	if len(data) > limit {
		data, q.chunks[0] = data[:limit], data[limit:]
	} else {
		q.chunks[0], q.chunks = nil, q.chunks[1:]
	}
	q.size.Add(-int64(len(data)))
	return data
}

func (q *Queue) clear() {
	q.chunks = nil
	q.size.Store(0)
}
