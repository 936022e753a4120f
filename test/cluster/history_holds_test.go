//go:build long

package cluster_test

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"
)

// A hold is a client's turn at a lock that expires. Its times are the client's own.
type hold struct {
	token int64
	ttl   time.Duration
	// asked and told are when LOCK.ACQUIRE was sent and answered.
	asked, told time.Duration
	// released is when LOCK.RELEASE was sent, and missed when that was answered with 0.
	released, missed time.Duration
}

// never is the time of what has not happened.
const never = time.Duration(math.MaxInt64)

// checkHolds fails unless the holds of a lock can have followed each other in the order of their
// tokens. It gives each the earliest times that are possible, so a slow client is never blamed: a
// hold begins once it is asked for and the one before has ended, and lasts until its TTL or release.
func checkHolds(holds []hold) error {
	const rounding = 2 * time.Millisecond // servers count whole ones
	var last hold
	var free time.Duration
	for _, h := range slices.SortedFunc(slices.Values(holds), func(a, b hold) int { return cmp.Compare(a.token, b.token) }) {
		begins := max(h.asked, free)
		expires := begins + h.ttl - rounding
		switch {
		case h.token == last.token:
			return fmt.Errorf("%v has the token of %v", h, last)
		case h.told < last.asked:
			return fmt.Errorf("the token falls from %v to %v", h, last)
		case h.told < begins:
			return fmt.Errorf("%v overlaps %v, which lasts until %v at least", h, last, free)
		case h.missed < expires:
			return fmt.Errorf("%v is gone before %v", h, expires)
		}
		last, free = h, max(begins, min(expires, h.released))
	}
	return nil
}

func (h hold) String() string {
	return fmt.Sprintf("the hold %d for %v (asked for at %v, granted by %v)", h.token, h.ttl, h.asked, h.told)
}

// expiringLocks has the longest TTL of each lock. The one expires all the time, and the other can
// outlast a failover.
var expiringLocks = [...]struct {
	key string
	ttl int // milliseconds
}{{"{lock}brief", 100}, {"{lock}long", 3 * faultTimeout}}

const holders = 3 * len(expiringLocks)

// holdLocks takes a lock again and again, with or without waiting for it.
func (tr *trial) holdLocks(ctx context.Context, i int) {
	c, lock := tr.newCaller(1+clients+i), expiringLocks[i%len(expiringLocks)]
	defer c.close()
	now := func() time.Duration { return time.Duration(tr.history.now()) }
	for attempt := 0; ctx.Err() == nil; attempt++ {
		owner, ttl := fmt.Sprint(i, "-", attempt), lock.ttl/4+c.random.IntN(lock.ttl*3/4)
		request := []string{"LOCK.ACQUIRE", lock.key, owner, fmt.Sprint(ttl)}
		if c.random.IntN(4) > 0 {
			request = append(request, "WAIT", fmt.Sprint(callTime.Milliseconds()/2))
		}
		h := hold{ttl: time.Duration(ttl) * time.Millisecond, asked: now(), released: never, missed: never}
		reply, _ := c.call("{lock", request...)
		if reply.Type != ':' {
			time.Sleep(10 * time.Millisecond)
			continue
		}
		h.token, h.told = reply.Int(), now()
		if c.random.IntN(3) == 0 {
			time.Sleep(time.Duration(c.random.Int64N(int64(h.ttl / 2))))
			h.released = now()
			if reply, _ := c.call("{lock", "LOCK.RELEASE", lock.key, owner); reply.Fits(":0") {
				h.missed = now()
			}
		}
		tr.history.recordHold(lock.key, h)
	}
}

func (h *history) recordHold(lock string, held hold) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.holds[lock] = append(h.holds[lock], held)
}

func (h *history) countHolds() (all, expired int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, holds := range h.holds {
		for _, held := range holds {
			all++
			if held.released == never || held.missed != never {
				expired++
			}
		}
	}
	return all, expired
}

func TestTheCheckOfHoldsRefusesOnlyWhatMustNotHappen(t *testing.T) {
	const s, ttl = time.Second, 10 * time.Second
	kept := func(token int64, asked, told time.Duration) hold { return hold{token, ttl, asked, told, never, never} }
	for name, c := range map[string]struct {
		possible bool
		holds    []hold
	}{
		"an expiry":                   {true, []hold{kept(1, 0, s), kept(2, s, 10*s)}},
		"a release":                   {true, []hold{{1, ttl, 0, s, 2 * s, never}, kept(2, s, 3*s)}},
		"a reply that is slow":        {true, []hold{kept(1, 0, 12*s), kept(2, s, 11*s)}},
		"a release that is late":      {true, []hold{{1, ttl, 0, s, 9 * s, 11 * s}}},
		"two holders":                 {false, []hold{kept(1, 0, s), kept(2, s, 9*s)}},
		"two waiters at once":         {false, []hold{kept(1, 0, s), kept(2, s, 11*s), kept(3, s, 12*s)}},
		"a grant before the release":  {false, []hold{{1, ttl, 0, s, 4 * s, never}, kept(2, s, 3*s)}},
		"a hold that vanishes":        {false, []hold{{1, ttl, 0, s, 2 * s, 3 * s}}},
		"a token that falls":          {false, []hold{kept(2, 0, s), kept(1, 20*s, 21*s)}},
		"a token that is given twice": {false, []hold{kept(1, 0, s), kept(1, 20*s, 21*s)}},
	} {
		if err := checkHolds(c.holds); c.possible != (err == nil) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
