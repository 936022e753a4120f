package scripting

import (
	"errors"
	"sync"

	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// The memoryBudget divides lua-memory-limit among the scripts that run at once.
//
// A run claims a share ahead of what it allocates. If that is refused, the run is
// undone, and waits with its slots until a larger share can be reserved for it.
//
// Invariants:
//  1. The shares add up to no more than the limit, but for small loads and for
//     replies that have begun. A run takes the largest share before it does
//     what cannot be undone.
//  2. Nobody waits while holding a share, so there is no deadlock.
//  3. A reservation grows with each rerun, up to the largest share. That one is
//     never outgrown: only the VM's own limit stops its run.
//  4. While anybody waits no small share becomes large, so nobody starves. Some
//     room is kept for small ones, so large scripts do not hold up the usual ones.
//  5. Those who wait count as overdue while overdue runs keep the memory from them.
//
// Pausing a run would waste no work, but paused runs could hold all the memory.
type memoryBudget struct {
	mu      sync.Mutex
	claimed int64
	queue   []reservation // in order of arrival; a client has at most one
	blocked int           // how many of the first have been made overdue
}

// A share is the part of the budget that a run has, along with those nested in it.
type share struct {
	bytes    int64
	reserved int64 // before the run began; bytes stays at least that
}

type reservation struct {
	bytes int64
	limit memoryLimit
	tx    *txn.Tx
	done  chan error
}

// A memoryLimit is a value of lua-memory-limit.
type memoryLimit int64

func (l memoryLimit) smallShare() int64       { return int64(l / 512) }
func (l memoryLimit) leastReservation() int64 { return int64(l / 64) }
func (l memoryLimit) largestShare() int64     { return int64(l - l/8) }

// ceiling returns how full the budget may get by granting a share of this size.
func (l memoryLimit) ceiling(bytes int64) int64 {
	if bytes <= l.smallShare() {
		return int64(l)
	}
	return int64(l - l/16)
}

// nextReservation returns the share for the rerun of a run that was refused one.
func (l memoryLimit) nextReservation(refused int64) int64 {
	return min(max(3*refused, l.leastReservation()), l.largestShare())
}

var errNoShare = errors.New("other scripts have taken all of lua-memory-limit")

// grew is called by the VM as a run allocates. It claims more of the budget, or stops the run, and
// returns the estimate at which to call it again.
func (m *machine) grew(estimate int64, measure func() int64) (next int64) {
	r := &m.run
	if r.call == nil || r.call.Config.LuaMemoryLimit == 0 {
		return 2 * estimate
	}
	// The estimate includes garbage. To measure is costly, so it waits until that matters.
	limit := memoryLimit(r.call.Config.LuaMemoryLimit)
	if estimate < max(2*r.measured, int64(limit/16)) && m.claim(estimate, limit) {
		return r.needs
	}
	r.measured = measure()
	if !m.claim(r.measured, limit) {
		r.stopForMemory()
	}
	return r.needs
}

// stopForMemory ends a run that was refused a share, and those that have called it.
func (r *run) stopForMemory() {
	for ; r != nil; r = r.outer {
		r.vm.Interrupt(errNoShare)
	}
}

// Settle reserves the largest share of memory for a script that is about to make a call which
// cannot be undone, since it can then no longer run again for lack of memory. If Settle fails, the
// call must not be made.
func (e *Engine) Settle(call *command.Call) error {
	caller, limit := callerOf(call), memoryLimit(call.Config.LuaMemoryLimit)
	if caller == nil || limit == 0 || !call.Tx.HoldsAll() { // without all slots it is about to run again
		return nil
	}
	r := caller
	for r.outer != nil {
		r = r.outer
	}
	if !e.budget.resize(&r.share, limit.largestShare(), limit, false) {
		r.refused = limit.largestShare()
		caller.stopForMemory()
		return errNoShare
	}
	r.share.reserved = r.share.bytes
	return nil
}

// claim reports whether the run may hold so many bytes, and some more.
func (m *machine) claim(bytes int64, limit memoryLimit) bool {
	r := &m.run
	r.needs = bytes + bytes/4
	total := r.needs
	for r.outer != nil {
		r = r.outer
		total += r.needs
	}
	// A reply cannot be taken back, and a load would fail.
	force := r.replying || r.loading && total <= limit.leastReservation()
	granted := m.engine.budget.resize(&r.share, total, limit, force)
	if !granted {
		r.refused = total
	}
	return granted
}

// resize reports whether it has changed the size of a share. With force it always does.
func (b *memoryBudget) resize(s *share, bytes int64, limit memoryLimit, force bool) bool {
	bytes = max(min(bytes, limit.largestShare()), s.reserved)
	b.mu.Lock()
	defer b.mu.Unlock()
	if bytes > s.bytes && !force {
		overtakes := len(b.queue) > 0 && s.bytes <= limit.smallShare() && bytes > limit.smallShare()
		if overtakes || b.claimed-s.bytes+bytes > limit.ceiling(bytes) {
			return false
		}
	}
	b.claimed += bytes - s.bytes
	s.bytes = bytes
	b.grantLocked()
	return true
}

// reserve waits for a share, on behalf of tx.
func (b *memoryBudget) reserve(tx *txn.Tx, bytes int64, limit memoryLimit) (share, error) {
	done := make(chan error, 1)
	b.mu.Lock()
	b.queue = append(b.queue, reservation{bytes, limit, tx, done})
	b.grantLocked()
	b.mu.Unlock()
	if err := <-done; err != nil {
		return share{}, err
	}
	return share{bytes: bytes, reserved: bytes}, nil
}

func (b *memoryBudget) release(s share) {
	if s.bytes == 0 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.claimed -= s.bytes
	b.grantLocked()
}

func (b *memoryBudget) grantLocked() {
	for len(b.queue) > 0 {
		first := b.queue[0]
		if b.claimed+first.bytes > first.limit.ceiling(first.bytes) {
			return
		}
		b.unblockLocked()
		b.claimed += first.bytes
		b.queue = b.queue[1:]
		first.done <- nil
	}
}

// propagateBusy passes on the BUSY error of overdue runs to those who wait for memory, if they
// cannot get it before one of these runs ends. Behind a mere crowd they are not overdue.
func (b *memoryBudget) propagateBusy(overdue []*run) {
	b.mu.Lock()
	defer b.mu.Unlock()
	var kept int64
	for _, r := range overdue {
		kept += r.share.bytes
	}
	if kept == 0 || len(b.queue) == 0 || kept+b.queue[0].bytes <= b.queue[0].limit.ceiling(b.queue[0].bytes) {
		b.unblockLocked()
		return
	}
	for _, waiting := range b.queue[b.blocked:] {
		waiting.tx.SetOverdue(overdue[0].program.kind.busyError())
	}
	b.blocked = len(b.queue)
}

func (b *memoryBudget) unblockLocked() {
	for _, waiting := range b.queue[:b.blocked] {
		waiting.tx.SetOverdue(nil)
	}
	b.blocked = 0
}

// interrupt makes those who wait fail with why.
func (b *memoryBudget) interrupt(why error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.unblockLocked()
	for _, waiting := range b.queue {
		waiting.done <- why
	}
	b.queue = nil
}
