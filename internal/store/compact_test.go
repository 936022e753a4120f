package store

import (
	"fmt"
	"testing"
)

func TestCompactGivesBackTheSpaceOfDeletedRows(t *testing.T) {
	f := newFixture(t)
	const rows, size = 32, 64 << 10
	for i := range rows {
		f.put(Scripts, fmt.Sprint(i), noise(size))
	}
	// A snapshot keeps them through one compaction, which takes the deletes to the
	// last level. Badger by itself would never look there again.
	snapshot := f.snapshot()
	f.commit(func(c *Changes) {
		for i := 1; i < rows; i++ {
			c.Delete(Scripts, fmt.Sprint(i))
		}
	})
	check(t, f.Compact(t.Context()))
	kept := 0
	check(t, snapshot.Scan(Scripts, func(Row) error { kept++; return nil }))
	snapshot.Close()
	check(t, f.Compact(t.Context()))
	files, err := surveyFiles(f.rows.db.dir)
	if check(t, err); kept != rows || files.all > 3*size {
		t.Errorf("the snapshot had %d rows, and %d bytes are left", kept, files.all)
	}
	f.reopen()
	f.expect(Scripts, map[string]string{"0": noise(size)})
}
