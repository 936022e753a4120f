package store

import (
	"sync/atomic"
	"time"
)

// Stats is what a store has done since it was opened, and how it stands.
type Stats struct {
	// These only grow.
	Batches, Commits, Bytes int64         // synced to the journal
	SyncTime                time.Duration // spent writing and syncing those batches
	WaitTime                time.Duration // from each batch's first commit until it was synced
	Folds                   int64
	FoldTime                time.Duration
	RowsRead                int64 // from snapshots

	// What is synced, but not yet folded.
	UnfoldedBatches, UnfoldedBytes int64

	// In bytes, or -1 if the disk does not say.
	DiskUsed    int64 // by the journal and the rows
	DiskFree    int64 // on their file system
	DiskReserve int64 // the free space below which Room is no longer Ample

	Room Room
}

// counters are kept by the committer, the fold loop and snapshots, and never by a request.
type counters struct {
	batches, bytes, syncTime       atomic.Int64
	folds, foldTime                atomic.Int64
	unfoldedBatches, unfoldedBytes atomic.Int64
	rowsRead, openSnapshots        atomic.Int64
}

func (c *counters) wrote(e entry, took time.Duration) {
	c.batches.Add(1)
	c.bytes.Add(e.changes.size())
	c.syncTime.Add(int64(took))
	c.addUnfolded(1, e.changes.size())
}

func (c *counters) folded(s segment, took time.Duration) {
	c.folds.Add(1)
	c.foldTime.Add(int64(took))
	c.addUnfolded(-s.entries(), -s.changes)
}

func (c *counters) addUnfolded(batches, bytes int64) {
	c.unfoldedBatches.Add(batches)
	c.unfoldedBytes.Add(bytes)
}

// Stats returns the store's counters and disk usage. It looks at the journal's files, so it is not
// for every request.
func (s *Store) Stats() Stats {
	c := &s.counters
	b, ok := s.usage()
	if !ok {
		b.used, b.free, b.reserve = -1, -1, -1
	}
	return Stats{
		Batches:         c.batches.Load(),
		Commits:         s.committer.commits.Load(),
		Bytes:           c.bytes.Load(),
		SyncTime:        time.Duration(c.syncTime.Load()),
		WaitTime:        time.Duration(s.committer.waited.Load()),
		Folds:           c.folds.Load(),
		FoldTime:        time.Duration(c.foldTime.Load()),
		UnfoldedBatches: c.unfoldedBatches.Load(),
		UnfoldedBytes:   c.unfoldedBytes.Load(),
		DiskUsed:        b.used,
		DiskFree:        b.free,
		DiskReserve:     b.reserve,
		Room:            s.Room(),
		RowsRead:        c.rowsRead.Load(),
	}
}

// Items estimates the number of rows. It counts replaced and deleted ones until a
// compaction removes them, and misses those that are not yet folded.
func (s *Store) Items() int64 { return total(s.rows.current().runs).items }

// Descriptors returns how many files the store may soon have open at once: each table, those
// that a compaction would make of them, and those of the next few folds.
func (s *Store) Descriptors() int {
	const forFolds = 32
	all := total(s.rows.all())
	return int(forFolds + all.tables + all.size/7*8/s.buffers.tableSize(all.size, all.size))
}
