package store

import (
	"sync/atomic"
	"syscall"
)

// buffers sizes what the store holds in memory from the limit on the data, if there is one.
type buffers struct{ maxMemory atomic.Int64 }

// SetMaxMemory keeps the store's buffers small beside so many bytes of data. Zero is no limit.
func (s *Store) SetMaxMemory(bytes int64) { s.buffers.maxMemory.Store(bytes) }

// batchSize is the size at which writers wait for the open batch.
func (b *buffers) batchSize() int64 { return b.share(64, 1<<20, 16<<20) }

// foldSize is the weight at which a segment is folded. The more it is, the more changes cancel
// out, and the more a restart must fold.
func (b *buffers) foldSize() int64 { return b.share(16, 4<<20, 32<<20) }

// tableSize is the most that goes into a table of a run, given the sizes of that and of all
// runs. To write the run takes up to six times as much memory. But to read one takes a
// descriptor for each table, and too few of those would be worse.
func (b *buffers) tableSize(run, all int64) int64 {
	const usual, largest = 8 << 20, 128 << 20
	size := min(max(run/8, usual), b.share(64, 2<<20, 32<<20))
	return max(size, min(3*all/maxTables(), largest))
}

// maxTables is about how many tables the store should have, given the limit on open files.
func maxTables() int64 {
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) != nil {
		return unlimited
	}
	return int64(min(max(files.Cur/4, 16), unlimited))
}

func (b *buffers) share(divisor, least, most int64) int64 {
	if limit := b.maxMemory.Load(); limit > 0 {
		return min(max(limit/divisor, least), most)
	}
	return most
}
