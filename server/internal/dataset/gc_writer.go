package dataset

import (
	"io"
	"runtime"
	"runtime/metrics"
)

// A gcWriter runs the garbage collector as a snapshot is written, which leaves about as much
// garbage as there is data. Left to itself, Go would first let the heap double.
type gcWriter struct {
	io.Writer
	garbage, allowed uint64
}

const (
	// garbagePerByte is roughly what it takes to make a byte of RDB from rows.
	garbagePerByte = 2
	// A collection is due once the garbage is this fraction of the live heap. So
	// their number does not grow with the data.
	garbageFraction = 10
	minGarbage      = 16 << 20
)

func (w *gcWriter) Write(p []byte) (int, error) {
	if w.allowed == 0 {
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(live)
		w.allowed = max(live[0].Value.Uint64()/garbageFraction, minGarbage)
	}
	if w.garbage += garbagePerByte * uint64(len(p)); w.garbage > w.allowed {
		runtime.GC()
		w.garbage = 0
	}
	return w.Writer.Write(p)
}
