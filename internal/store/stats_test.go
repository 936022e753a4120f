package store

import "testing"

func TestStatsFollowCommitsAndFolds(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.pauseFolding()
	var c Changes
	c.Put(Scripts, Row{Name: "row", Value: []byte(noise(1 << 20))})
	for range 3 {
		f.Append(&c)
	}
	check(t, f.WaitSynced(f.Latest()))
	batches, bytes := int64(f.Latest()), 3*int64(c.Len())
	s := f.Stats()
	if s.Commits != 3 || s.Batches != batches || s.Bytes != bytes || s.UnfoldedBatches != batches || s.UnfoldedBytes != bytes {
		t.Errorf("after 3 commits of %d bytes in %d batches: %+v", bytes, batches, s)
	}
	if s.SyncTime <= 0 || s.WaitTime < s.SyncTime || s.DiskUsed < bytes || s.DiskFree <= 0 {
		t.Errorf("the times or sizes are off: %+v", s)
	}
	check(t, f.foldBacklog())
	if s := f.Stats(); s.Folds != 1 || s.FoldTime <= 0 || s.UnfoldedBatches != 0 || s.UnfoldedBytes != 0 {
		t.Errorf("after a fold: %+v", s)
	}
}
