package cluster

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/slot"
)

// The moveGuard keeps requests away from keys whose place is not known for the moment.
// A slot's entries are added under its lock. They last no longer than the term.
type moveGuard struct {
	// guarding is set if there is any entry in frozen or doubts.
	guarding atomic.Bool

	mu sync.Mutex
	// frozen holds the slots that this node has offered to give up, until it knows the
	// answer. Each channel is closed then.
	frozen map[slot.Slot]chan struct{}
	// doubts holds the keys that this node has, and that may have reached another too.
	doubts map[slot.Slot]*doubt
	// fences holds, for each slot, the oldest transfer that may still bring keys here.
	fences map[slot.Slot]Ticket
	issued uint64
	// returned holds the slots of which an importer may have sent keys back, since they last began to move.
	returned map[slot.Slot]bool
	// expected holds the slots that this node has been told to import, with the shard that is
	// yet to begin migrating each. They appear in CLUSTER NODES, and do not affect routing.
	expected map[slot.Slot]string
}

// A doubt names the keys of a slot that may be both here and on the target of a MIGRATE.
type doubt struct {
	all  bool
	keys map[string]bool
	wait Wait // may be nil
}

func (m *moveGuard) change(edit func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	edit()
	m.guarding.Store(len(m.frozen)+len(m.doubts) > 0)
}

// begin resets the guard for a new term. The term before may have ended in the middle of any transfer,
// so all keys of the slots that are moving away are in doubt, and any may have been sent back.
func (m *moveGuard) begin(v *view) {
	m.change(func() {
		m.frozen, m.doubts = map[slot.Slot]chan struct{}{}, map[slot.Slot]*doubt{}
		m.expected, m.returned = nil, map[slot.Slot]bool{}
		for s, move := range v.Moves {
			m.returned[s] = move.Scattered()
			if v.Receiver(s, v.shard.ID) != "" {
				m.doubts[s] = &doubt{all: true}
			}
		}
	})
}

// admit returns why a request must wait, if its slot is frozen or a key is in doubt. A doubt counts
// only once the request has the slot's lock: until then it may belong to a MIGRATE that is going well.
func (m *moveGuard) admit(req *Request, s slot.Slot, locked bool) error {
	if !m.guarding.Load() {
		return nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if thawed := m.frozen[s]; thawed != nil {
		return &Redirect{reply: "TRYAGAIN The slot is changing hands", Settled: thawed}
	}
	if d := m.doubts[s]; locked && d != nil && !req.movesKeys() && (d.all || slices.ContainsFunc(req.Keys, func(key string) bool { return d.keys[key] })) {
		return errScattered
	}
	return nil
}

// freeze has requests for the slots wait until thaw is called. It fails if one is frozen already.
func (m *moveGuard) freeze(slots []slot.Slot) (thaw func(), err error) {
	thawed := make(chan struct{})
	m.change(func() {
		if slices.ContainsFunc(slots, func(s slot.Slot) bool { return m.frozen[s] != nil }) {
			err = errors.New("TRYAGAIN An earlier change to the slot is still under way")
			return
		}
		for _, s := range slots {
			m.frozen[s] = thawed
		}
	})
	if err != nil {
		return nil, err
	}
	return func() {
		m.change(func() { maps.DeleteFunc(m.frozen, func(_ slot.Slot, ch chan struct{}) bool { return ch == thawed }) })
		close(thawed)
	}, nil
}

// doubt puts keys in doubt, along with those that already are. The same transaction has settled the
// earlier ones, but may yet be undone.
func (m *moveGuard) doubt(s slot.Slot, keys []string, wait Wait) *doubt {
	d := &doubt{keys: map[string]bool{}, wait: wait}
	for _, key := range keys {
		d.keys[key] = true
	}
	m.change(func() {
		if earlier := m.doubts[s]; earlier != nil {
			d.all = earlier.all
			maps.Copy(d.keys, earlier.keys)
		}
		m.doubts[s] = d
	})
	return d
}

// doubtIn returns a slot's doubt, which never changes, or nil.
func (m *moveGuard) doubtIn(s slot.Slot) (d *doubt) {
	m.change(func() { d = m.doubts[s] })
	return d
}

func (m *moveGuard) doubted() (slots []slot.Slot) {
	m.change(func() { slots = slices.Collect(maps.Keys(m.doubts)) })
	return slots
}

// resolve ends the doubt d, unless the same transaction has since replaced it with another.
func (m *moveGuard) resolve(s slot.Slot, d *doubt) {
	m.change(func() {
		if m.doubts[s] == d {
			delete(m.doubts, s)
		}
	})
}

// expect notes that a slot is to be imported from a shard, or if from is "", that it no longer is.
func (m *moveGuard) expect(s slot.Slot, from string) {
	m.change(func() {
		if m.expected == nil {
			m.expected = map[slot.Slot]string{}
		}
		m.expected[s] = from
		if from == "" {
			delete(m.expected, s)
		}
	})
}

// stillExpected forgets the slots whose move a view shows to have begun, and returns the others.
func (m *moveGuard) stillExpected(v *view) (expected map[slot.Slot]string) {
	m.change(func() {
		maps.DeleteFunc(m.expected, func(s slot.Slot, _ string) bool {
			_, imports := v.Moves[s].Importer(v.shard.ID)
			return imports || v.Slots.Owner(s) == v.shard.ID
		})
		expected = maps.Clone(m.expected)
	})
	return expected
}

func (m *moveGuard) issue(v *view) (t Ticket) {
	m.change(func() {
		m.issued++
		t = Ticket{v.Version, m.issued}
	})
	return t
}

func (m *moveGuard) fence(s slot.Slot, t Ticket) {
	m.change(func() {
		if m.fences[s].before(t) {
			m.fences[s] = t
		}
	})
}

func (m *moveGuard) isFenced(s slot.Slot, t Ticket) (fenced bool) {
	m.change(func() { fenced = t.before(m.fences[s]) })
	return fenced
}

// noteReturn is told of each key that comes back to its owner, with the slot's lock held.
func (m *moveGuard) noteReturn(s slot.Slot) { m.change(func() { m.returned[s] = true }) }

func (m *moveGuard) mayHaveReturned(s slot.Slot) (returned bool) {
	m.change(func() { returned = m.returned[s] })
	return returned
}

// forgetReturns follows the start of a move.
func (m *moveGuard) forgetReturns(s slot.Slot) { m.change(func() { delete(m.returned, s) }) }

// follow is told of each step of the topology. It fences off the earlier transfers of each slot that
// has begun to move, or moves with another owner or target.
func (m *moveGuard) follow(before, after *topology.Topology) {
	for s, move := range after.Moves {
		was, moved := before.Moves[s]
		if !moved || was.Target != move.Target || before.Slots.Owner(s) != after.Slots.Owner(s) {
			m.fence(s, Ticket{Version: after.Version})
		}
	}
}

// skipTo is told of a topology whose steps are not known.
func (m *moveGuard) skipTo(t *topology.Topology) { m.follow(new(topology.Topology), t) }

func (m *moveGuard) forgetFences() { m.change(func() { m.fences = map[slot.Slot]Ticket{} }) }
