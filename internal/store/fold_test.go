package store

import (
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"
)

// BenchmarkFold gives the CPU that folds and compactions take for each write of a short value.
// It is best run for a multiple of five folds, since a compaction comes about that often.
func BenchmarkFold(b *testing.B) {
	for _, keys := range []int{100_000, 100_000_000} {
		b.Run(fmt.Sprint(keys, "keys"), func(b *testing.B) {
			s, err := Open(b.TempDir(), quiet)
			if err != nil {
				b.Fatal(err)
			}
			defer func() { _ = s.Close() }() // the folder goes anyway
			s.stopCompactor()
			s.stopFoldLoop()
			entries, writes := randomWrites(keys, s.buffers.foldSize())
			before := cpuTime()
			for b.Loop() {
				s.SetDataSize(min(int64(keys), writes*int64(len(s.rows.current().runs)+1)) * 100)
				if err := s.fold(entries); err != nil {
					b.Fatal(err)
				}
				if s.suspectsGarbage() {
					if s.compactor.live, err = s.mergeAllLocked(b.Context(), 0.25, 0); err != nil {
						b.Fatal(err)
					}
					s.compactor.data = s.compactor.dataSize.Load()
				}
			}
			b.ReportMetric(float64(cpuTime()-before)/float64(writes*int64(b.N)), "CPU-ns/write")
		})
	}
}

// randomWrites returns the entries of a segment, and how many changes they hold.
func randomWrites(keys int, size int64) (entries []entry, writes int64) {
	const perEntry = 50
	for ; size > 0; writes += perEntry {
		var c Changes
		for range perEntry {
			c.PutString(firstFreeBucket, fmt.Sprintf("key:%012d", rand.N(keys)), "..sixteen byte val")
		}
		e := entry{changes: parts{c.data}}
		entries, size = append(entries, e), size-e.weight()
	}
	return entries, writes
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it fails only for a wrong argument
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
