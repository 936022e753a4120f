package isolation

import "slices"

var (
	keys = [...]string{"a", "b", "{t}c", "{t}d"}
	// topics are two channels, and a pattern that matches both.
	topics = [...]string{"x", "y", "*"}
)

// A state is all that the model of a server holds. It is comparable, and each round starts
// from the zero value.
type state struct {
	cells           [2][len(keys)]cell
	dirty           [workers]bool // a key that the client watches has changed
	cached          [2]bool       // by the script's version
	library, plugin int64         // their versions
	noSet, noB      bool          // what the guest may not use
	killed          bool          // the victim
	subscribed      [clients][len(topics)]bool
	delivered       [clients]int16 // how many messages each has been sent
}

// A cell is the place of one key in one database.
type cell struct {
	entry
	watchers [workers]bool
	// written and used are the latest times of the transactions that did so.
	written, used int64
}

type entry struct {
	value    int64 // 0 if there is none
	deadline int64 // in Unix milliseconds, or 0
	// slack is how much later the deadline may be, since no reply tells the moment that a
	// time to live counts from. ttl stands for both until its transaction commits.
	slack, ttl int64
	expired    bool // it was seen to expire, but may still be counted
}

func expiringIn(value, ttl int64) entry { return entry{value: value, deadline: 1, ttl: ttl} }

// narrow notes that the deadline lies between from and to, and reports whether it can.
func (e *entry) narrow(from, to int64) bool {
	to = min(to, e.deadline+e.slack)
	e.deadline = max(e.deadline, from)
	e.slack = to - e.deadline
	return e.slack >= 0
}

func (e entry) live() bool { return e.value != 0 && !e.expired }

// A transaction is one attempt to explain an operation, on a copy of the state.
//
// Replies do not tell everything: whether a deadline had passed, or whether an expired key
// had been deleted. Each such question takes one bit of choices, and all are tried.
type transaction struct {
	state
	*operation
	history *history

	choices uint64
	asked   int

	// Its moment is no earlier than earliest, and no later than latest or any of its TIMEs.
	earliest, latest int64
	lastTime         int64 // the latest that it has read from the clock
	uses, writes     []*cell
	counted          [2]bool // by database
}

// outcomes returns the states that o can leave, given its reply.
func (t *transaction) outcomes(before *state, o *operation) (after []state) {
	var try func(choices uint64, fixed int)
	try = func(choices uint64, fixed int) {
		*t = transaction{
			state: *before, operation: o, history: t.history, choices: choices,
			earliest: o.sent, latest: o.replied, uses: t.uses[:0], writes: t.writes[:0],
		}
		if t.explains() && t.commit() {
			after = append(after, t.state)
		}
		for i, asked := fixed, t.asked; i < asked; i++ {
			try(choices|1<<i, i+1)
		}
	}
	try(0, 0)
	return after
}

func (t *transaction) choose() bool {
	t.asked++
	return t.choices>>(t.asked-1)&1 == 1
}

// commit reports whether any moment fits. It takes the earliest, which leaves most to those that follow.
func (t *transaction) commit() bool {
	end := max(t.earliest, t.lastTime)
	for _, c := range t.uses {
		c.used = max(c.used, end)
	}
	for _, c := range t.writes {
		c.written = end
		if c.ttl != 0 {
			c.deadline = t.earliest/1000 + c.ttl
			c.slack = t.lastOrigin()/1000 - t.earliest/1000
			c.ttl = 0
		}
	}
	return t.earliest <= t.latest && end <= t.replied
}

// lastOrigin returns the latest time that a time to live can count from.
func (t *transaction) lastOrigin() int64 {
	if t.features&runningTTLs != 0 {
		return t.replied
	}
	return t.latest
}

// timeLeft reports whether a PTTL fits. It tells the time, or the deadline, to the millisecond.
func (t *transaction) timeLeft(c *cell, left int64) bool {
	switch {
	case left < 0:
		return false
	case c.ttl != 0:
		return left == c.ttl || left < c.ttl && t.features&runningTTLs != 0
	case !c.narrow(t.earliest/1000+left, t.lastOrigin()/1000+left):
		return false
	}
	t.readClock((c.deadline-left)*1000, (c.deadline+c.slack-left)*1000+999)
	return true
}

// readClock notes that the clock stood between from and to.
func (t *transaction) readClock(from, to int64) {
	t.latest, t.lastTime = min(t.latest, to), max(t.lastTime, from)
}

// expires reports whether c's key has expired by the moment.
func (t *transaction) expires(c *cell) bool {
	if c.deadline == 0 || c.ttl != 0 || c.expired {
		return c.expired
	}
	at, atLast := (c.deadline+1)*1000, (c.deadline+c.slack+1)*1000
	if atLast > t.earliest && (at > t.latest || !t.choose()) {
		t.latest = min(t.latest, atLast-1)
		return false
	}
	// This counts as a write of its own, since the server may have done it in the background.
	c.expired, c.written = true, max(c.written, c.used, at)
	t.earliest = max(t.earliest, at)
	t.touch(c)
	return true
}

func (t *transaction) cell(key string) *cell {
	return &t.cells[databaseOf(t.client)][slices.Index(keys[:], key)]
}

// use puts the transaction after the last that wrote c.
func (t *transaction) use(c *cell) {
	t.uses, t.earliest = append(t.uses, c), max(t.earliest, c.written)
}

// get returns a key's entry, and deletes one that has expired.
func (t *transaction) get(key string) entry {
	c := t.cell(key)
	if t.expires(c) {
		c.entry = entry{}
	}
	t.use(c)
	return c.entry
}

// put stores an entry, and puts the transaction after all that used c.
func (t *transaction) put(c *cell, e entry) {
	if c.live() || e.live() {
		t.use(c)
		t.writes, t.earliest = append(t.writes, c), max(t.earliest, c.used)
		t.touch(c)
	}
	c.entry = e
}

func (t *transaction) touch(c *cell) {
	for client, watches := range c.watchers {
		t.dirty[client] = t.dirty[client] || watches
	}
}

// count returns a database's keys, and those with a deadline. Any that has expired may be
// gone, but none goes between two counts unless the transaction itself stored it.
func (t *transaction) count(db int) (all, volatile int64) {
	for i := range t.cells[db] {
		c := &t.cells[db][i]
		mayGo := c.deadline != 0 && (!t.counted[db] || slices.Contains(t.writes, c))
		if mayGo && t.choose() && t.expires(c) {
			c.entry = entry{}
		}
		all, volatile = all+min(c.value, 1), volatile+min(c.deadline, 1)
	}
	t.counted[db] = true
	return all, volatile
}
