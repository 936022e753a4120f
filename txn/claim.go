package txn

import "github.com/moonsett/moonsett/internal/store"

// A Claim reserves a key, such as a lock, for a client that has been granted it but whose reply is
// still waiting. If the key expires meanwhile, its waiters are not served until the claim ends.
type Claim struct {
	m   *Manager
	key dbKey
	// skipped is set by End, if waiters have missed a turn.
	skipped bool
}

// The claims to one key are guarded by the waitList's mutex.
type claims struct {
	count   int
	skipped bool
}

// Claim returns a claim that begins at the commit, and that must then be ended.
func (tx *Tx) Claim(db int, key string) *Claim {
	c := &Claim{m: tx.m, key: dbKey{db, key}}
	tx.OnCommit(func(store.Seq) { c.m.waiters.claim(c.key) })
	return c
}

// End releases the claim, without waiting. PassOn must follow it.
func (c *Claim) End() { c.skipped = c.m.waiters.unclaim(c.key) }

// PassOn gives the waiters any turn that they have missed. The caller holds no lock.
// beforeDelay is as in a Tx.
func (c *Claim) PassOn(beforeDelay func()) {
	if c.skipped {
		tx := c.m.NewTx()
		tx.BeforeDelay = beforeDelay
		tx.passOn(c.key.db, []string{c.key.key})
	}
}

func (l *waitList) claim(k dbKey) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.claims == nil {
		l.claims = map[dbKey]claims{}
	}
	l.claims[k] = claims{l.claims[k].count + 1, l.claims[k].skipped}
	l.claimCount.Add(1)
}

// unclaim reports whether the last claim to k has ended, and has cost a waiter its turn.
func (l *waitList) unclaim(k dbKey) (skipped bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.claimCount.Add(-1)
	c := l.claims[k]
	if c.count > 1 {
		l.claims[k] = claims{c.count - 1, c.skipped}
		return false
	}
	delete(l.claims, k)
	return c.skipped
}

// claimed returns the number of claims to k. With skip, it notes that they cost a waiter its turn.
func (l *waitList) claimed(k dbKey, skip bool) int {
	if l.claimCount.Load() == 0 {
		return 0
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.claims[k]
	if c.count > 0 && skip {
		l.claims[k] = claims{c.count, true}
	}
	return c.count
}

// Claims returns the number of claims to a key, or zero while the key exists.
func (tx *Tx) Claims(db int, key string) int {
	count := tx.m.waiters.claimed(dbKey{db, key}, false)
	if count > 0 && tx.DB(db).Exists(key) {
		return 0
	}
	return count
}
