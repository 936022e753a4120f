package txn

import (
	"context"
	"time"

	"github.com/moonsett/moonsett/internal/slot"
)

const (
	expireInterval = 100 * time.Millisecond
	// expireBatch bounds how long one transaction of the expirer holds its slot.
	expireBatch = 256
)

// ExpireKeys deletes keys as they expire, until ctx is done. It passes over
// slots that are in use, whose keys are deleted when they are read or later.
func (m *Manager) ExpireKeys(ctx context.Context) {
	tx := m.NewTx()
	ticker := time.NewTicker(expireInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-m.alarms.ring:
		case <-ctx.Done():
			return
		}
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
		if !tx.m.keyspace.Due(s, now) || !tx.m.locks.try(tx, s) {
			continue
		}
		tx.editor.Begin(now)
		more = tx.editor.ExpireDue(s, expireBatch) == expireBatch || more
		tx.commit()
		tx.finish()
	}
	return more
}

// Reap deletes a key if it has expired, even while expiry is held, in a transaction
// of its own. It reports whether the key is now known to have no expiry time.
func (tx *Tx) Reap(db int, key string) (settled bool) {
	defer tx.finish()
	if !tx.m.locks.try(tx, slot.Of(key)) {
		return false
	}
	tx.editor.Begin(time.Now().UnixMilli())
	settled = tx.DB(db).Reap(key)
	tx.commit()
	return settled
}
