package lua51

import (
	"runtime"
	"time"
)

// A yielder keeps a long run from holding up what is queued behind it. A goroutine would wait
// 10 ms for its processor, and a thread some 4 ms for its core.
type yielder struct {
	began time.Time     // its first yield
	given time.Duration // how long other threads have had the core since
}

// yield lets the others run. The system may give a thread a whole time slice, so on a busy
// machine the run gives up its core for only about half of its time.
func (y *yielder) yield() {
	const credit = 5 * time.Millisecond
	runtime.Gosched()
	now := time.Now()
	if y.began.IsZero() {
		y.began = now
	}
	if y.given <= credit+now.Sub(y.began)/2 {
		yieldCore()
		y.given += time.Since(now)
	}
}
