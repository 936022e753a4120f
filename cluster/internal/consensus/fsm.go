package consensus

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// The fsm is Raft's state machine: the topology, and the recent changes that led up to it.
type fsm struct {
	// fail is told of an entry that this release does not know.
	fail func(error)

	mu      sync.Mutex
	current *topology.Topology // nil before the first entry
	recent  []topology.Entry
	changed chan struct{} // closed, and replaced, with each change
	// halted is set from that entry on. To skip it would give this voter a topology of its own.
	halted error
}

// An Entry is the JSON of one entry of Raft's log. The first has Founded, and all others Change.
type Entry struct {
	Founded *topology.Topology `json:",omitempty"`
	Change  *topology.Entry    `json:",omitempty"`
}

// A Delta brings a member's topology up to date: with the changes After a version, or else whole.
type Delta struct {
	After    uint64             `json:",omitempty"`
	Changes  []topology.Entry   `json:",omitempty"`
	Topology *topology.Topology `json:",omitempty"`
	// Forgotten is a version in which the node is no member. It is told no more than that.
	Forgotten uint64 `json:",omitempty"`
}

// maxRecent is how far behind a node may be, and be sent only what it has missed.
const maxRecent = 512

func (m *fsm) state() (t *topology.Topology, changed <-chan struct{}) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.current, m.changed
}

// deltaSince returns what a node lacks that has the given version.
func (m *fsm) deltaSince(node string, version uint64) Delta {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.current.Level > 0 && !m.current.Has(node) {
		return Delta{Forgotten: m.current.Version} // it must not learn the next key
	}
	missed := m.current.Version - min(version, m.current.Version)
	if missed > uint64(len(m.recent)) {
		return Delta{Topology: m.current}
	}
	return Delta{After: version, Changes: slices.Clone(m.recent[len(m.recent)-int(missed):])}
}

func (m *fsm) Apply(log *raft.Log) any {
	m.mu.Lock()
	defer m.mu.Unlock()
	var entry Entry
	if m.halted == nil {
		m.haltLocked(entry.decode(log.Data))
	}
	switch {
	case m.halted != nil:
		return m.halted
	case m.current == nil:
		m.setLocked(entry.Founded, nil)
	case entry.Change != nil:
		next, err := m.current.Apply(entry.Change.Change)
		if err != nil {
			return err
		}
		if next != m.current {
			m.setLocked(next, append(m.recent[max(len(m.recent)-maxRecent+1, 0):], *entry.Change))
		}
	}
	return nil
}

var errNewerLevel = errors.New("the group has a level that this release does not know")

func (e *Entry) decode(data []byte) error {
	if err := json.Unmarshal(data, e); err != nil {
		return err
	}
	if e.Change == nil && e.Founded == nil {
		return fmt.Errorf("unknown entry %.80s", data)
	}
	if e.Founded != nil && e.Founded.Level > topology.Latest {
		return errNewerLevel
	}
	if e.Change != nil {
		if upgrade, ok := e.Change.Change.(topology.Upgrade); ok && upgrade.Level > topology.Latest {
			return errNewerLevel
		}
	}
	return nil
}

func (m *fsm) haltLocked(why error) {
	if why != nil {
		m.halted = fmt.Errorf("cannot follow Raft's log, so use a newer release: %w", why)
		m.fail(m.halted)
	}
}

func (m *fsm) setLocked(t *topology.Topology, recent []topology.Entry) {
	close(m.changed)
	m.current = t
	m.recent = recent
	m.changed = make(chan struct{})
}

func (m *fsm) Snapshot() (raft.FSMSnapshot, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return snapshot{m.current}, m.halted
}

func (m *fsm) Restore(r io.ReadCloser) error {
	var t *topology.Topology
	if err := json.NewDecoder(r).Decode(&t); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if t != nil && t.Level > topology.Latest {
		m.haltLocked(errNewerLevel)
		return m.halted
	}
	m.setLocked(t, nil)
	return nil
}

type snapshot struct{ *topology.Topology }

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	if err := json.NewEncoder(sink).Encode(s.Topology); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (snapshot) Release() {}
