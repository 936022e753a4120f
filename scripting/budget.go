package scripting

import (
	"errors"
	"sync/atomic"
)

// The budget keeps scripts that run in parallel from each taking lua-memory-limit.
// When together they pass it, a large one is undone, and runs again holding every
// slot. So it waits for the others, and then has the limit to itself as in Redis.
//
// Only runs that allocate much take part, and they are measured only in company.
type budget struct {
	runs  atomic.Int64
	bytes atomic.Int64
}

// A share is one run's part in the budget.
type share struct {
	joined bool
	bytes  int64
}

var errCrowded = errors.New("the script must run alone")

// grew is the machine's lua51.VM.OnGrowth.
func (m *machine) grew(measure func() int64) {
	b, r := &m.engine.budget, &m.run
	if r.call == nil || r.call.Config.LuaMemoryLimit == 0 {
		return
	}
	if !r.share.joined {
		r.share.joined = true
		b.runs.Add(1)
	}
	if b.runs.Load() == 1 {
		return
	}
	live, limit := measure(), r.call.Config.LuaMemoryLimit
	total := b.bytes.Add(live - r.share.bytes)
	if r.share.bytes = live; total > limit && live > limit/64 && !r.call.Tx.HoldsAll() {
		m.vm.Interrupt(errCrowded)
	}
}

func (b *budget) leave(s share) {
	if s.joined {
		b.runs.Add(-1)
		b.bytes.Add(-s.bytes)
	}
}
