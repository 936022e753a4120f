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

	// What is synced, but not yet folded.
	UnfoldedBatches, UnfoldedBytes int64

	// In bytes, or -1 if the disk does not say.
	DiskUsed int64 // by the journal and the rows
	DiskFree int64 // on their file system
}

// counters are added to once for each batch or fold, and never by a request.
type counters struct {
	batches, bytes, syncTime       atomic.Int64
	folds, foldTime                atomic.Int64
	unfoldedBatches, unfoldedBytes atomic.Int64
}

func (c *counters) wrote(e entry, took time.Duration) {
	c.batches.Add(1)
	c.bytes.Add(int64(len(e.changes)))
	c.syncTime.Add(int64(took))
	c.addUnfolded(1, e)
}

func (c *counters) folded(entries []entry, took time.Duration) {
	c.folds.Add(1)
	c.foldTime.Add(int64(took))
	c.addUnfolded(-1, entries...)
}

func (c *counters) addUnfolded(sign int64, entries ...entry) {
	c.unfoldedBatches.Add(sign * int64(len(entries)))
	c.unfoldedBytes.Add(sign * sizeOf(entries))
}

// Stats looks at each of the store's files, so it is not for every request.
func (s *Store) Stats() Stats {
	c := &s.counters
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
		DiskUsed:        orUnknown(usedSpace(s.journal.dir, s.rows.dir)),
		DiskFree:        orUnknown(FreeSpace(s.rows.dir)),
	}
}

func orUnknown(bytes int64, err error) int64 {
	if err != nil {
		return -1
	}
	return bytes
}
