package txn

import (
	"context"
	"time"

	"github.com/moonsett/moonsett/internal/cron"
	"github.com/moonsett/moonsett/internal/slot"
)

const (
	expireInterval = 100 * time.Millisecond
	// maxExpired bounds how long one transaction of active expiry holds its slot.
	maxExpired = 256
)

// ExpireKeys deletes keys as they expire, until ctx is done. It leaves a slot
// that is in use to its holder.
func (m *Manager) ExpireKeys(ctx context.Context) {
	tx := m.NewTx()
	for m.Cron.Wait(ctx, expireInterval, m.expiryTimers.fired) {
		for more := true; more && ctx.Err() == nil; {
			more = tx.expireRound()
		}
	}
}

// expireRound visits each slot that is due, and reports whether one of them had
// more expired keys than a batch.
func (tx *Tx) expireRound() (more bool) {
	now := time.Now().UnixMilli()
	for s := range slot.Slot(slot.Count) {
		switch {
		case !tx.m.keyspace.Due(s, now+cron.IdleInterval.Milliseconds()):
		case !tx.m.keyspace.Due(s, now):
			tx.m.Cron.KeepAwake()
		case tx.m.locks.try(tx, s):
			more = tx.expireBatch(s) || more
			tx.finish()
		default:
			tx.m.locks.requestMaintenance(s)
			tx.m.Cron.KeepAwake()
		}
	}
	return more
}

// expireBatch commits the expiry of some keys of a slot that tx holds, and reports whether
// there may be more.
func (tx *Tx) expireBatch(s slot.Slot) (more bool) {
	now := time.Now()
	if !tx.m.keyspace.Due(s, now.UnixMilli()) {
		return false
	}
	tx.startClock(now.UnixMicro())
	more = tx.editor.ExpireDue(s, maxExpired) == maxExpired
	tx.commit()
	return more
}

// TrySlot reports whether a slot was free. If so it is taken, and Run must follow.
func (tx *Tx) TrySlot(s slot.Slot) bool { return tx.m.locks.try(tx, s) }
