package keyspace

import (
	"iter"
	"slices"

	"github.com/tidwall/btree"
)

// A Stream is a key that holds a stream, or nothing. Unlike other collections, a
// stream may be empty. It must be created before it is changed.
type Stream struct{ handle[*streamData] }

// Stream returns the stream at key, or ErrWrongType.
func (db DB) Stream(key string) (s Stream, err error) {
	err = s.open(db, key)
	return s, err
}

// Create makes the key hold an empty stream, if it is missing.
func (s *Stream) Create() {
	if s.data == nil {
		s.create(newStreamData())
	}
}

// A StreamHistory is what a stream remembers of entries that may be gone.
type StreamHistory struct {
	LastID       StreamID // never before the last entry
	MaxDeletedID StreamID // trimming does not count
	EntriesAdded uint64
}

// History returns the stream's history.
func (s *Stream) History() StreamHistory {
	if s.data == nil {
		return StreamHistory{}
	}
	return s.data.state.StreamHistory
}

// SetHistory replaces the stream's history.
func (s *Stream) SetHistory(h StreamHistory) {
	state := s.data.state
	state.StreamHistory = h
	s.setState(state)
}

// Len returns the number of entries.
func (s *Stream) Len() int {
	if s.data == nil {
		return 0
	}
	return s.data.log.len
}

// Nodes returns the number of nodes that the entries are in. The key must exist.
func (s *Stream) Nodes() int { return s.data.log.nodes.Len() }

// Get returns the entry with an ID.
func (s *Stream) Get(id StreamID) (e StreamEntry, ok bool) {
	if s.data != nil {
		if node, at, found := s.data.log.find(id); found {
			return (*node.entries)[at], true
		}
	}
	return StreamEntry{}, false
}

// EdgeID returns the ID of the entry at one end, or zero if there is none.
func (s *Stream) EdgeID(end End) StreamID {
	for e := range s.Range(StreamID{}, MaxStreamID, end) {
		return e.ID
	}
	return StreamID{}
}

// Range yields the entries from one ID to another, both included, starting at
// one end of that range. The entries must not change meanwhile.
func (s *Stream) Range(first, last StreamID, end End) iter.Seq[StreamEntry] {
	return func(yield func(StreamEntry) bool) {
		if s.data == nil {
			return
		}
		entries := s.data.log.ascend(first)
		if end == Back {
			entries = s.data.log.descend(last)
		}
		for e := range entries {
			if e.ID.Before(first) || last.Before(e.ID) || !yield(e) {
				return
			}
		}
	}
}

// Add appends an entry, whose ID must be after LastID. fields holds names and
// values in turn. A node takes nodeSize entries, or very many if that is zero.
func (s *Stream) Add(id StreamID, fields []string, nodeSize int) {
	d, e := s.data, newStreamEntry(id, fields)
	s.setState(d.stateAfter(id, nodeSize))
	d.log.insert(d.state.tail, e)
	s.putElement(d, entryRowName(id), e.rowValue(d.state.tail))
	s.changed(d, e.size(), func() {
		node, at, _ := d.log.find(id)
		d.log.remove(node, at, at+1)
	})
}

// Delete deletes an entry, and reports whether it existed.
func (s *Stream) Delete(id StreamID) bool {
	if s.data == nil {
		return false
	}
	node, at, found := s.data.log.find(id)
	if !found {
		return false
	}
	s.removeRange(node, at, at+1)
	if h := s.History(); h.MaxDeletedID.Before(id) {
		h.MaxDeletedID = id
		s.SetHistory(h)
	}
	return true
}

// A StreamTrim says which of the oldest entries should go: those beyond MaxLen,
// and those before MinID.
type StreamTrim struct {
	MaxLen int
	MinID  StreamID
	// Approximate spares a node unless all of its entries should go.
	Approximate bool
	// Limit, unless zero, spares the node that would bring the total above it.
	Limit int
}

// Trim removes the oldest entries, and returns how many.
func (s *Stream) Trim(t StreamTrim) (removed int) {
	for s.Len() > 0 {
		node, _ := s.data.log.nodes.Min()
		size := len(*node.entries)
		n, _ := node.search(t.MinID)
		n = min(max(n, s.Len()-t.MaxLen), size)
		if n == 0 || t.Approximate && n < size || t.Limit > 0 && removed+size > t.Limit {
			break
		}
		s.removeRange(node, 0, n)
		removed += n
	}
	return removed
}

func (s *Stream) removeRange(node streamNode, from, to int) {
	d := s.data
	run := slices.Clone((*node.entries)[from:to])
	size := 0
	for _, e := range run {
		s.deleteElement(d, entryRowName(e.ID))
		size += e.size()
	}
	d.log.remove(node, from, to)
	s.changed(d, -size, func() { d.log.insert(node.base, run...) })
}

func (s *Stream) setState(state streamState) {
	d, old := s.data, s.data.state
	d.state = state
	s.putElement(d, stateRowName, state.rowValue())
	s.changed(d, 0, func() { d.state = old })
}

// streamData is a stream. Its rows are described in stream_rows.go.
type streamData struct {
	header
	state  streamState
	log    entryLog
	groups btree.Map[string, *ConsumerGroup]

	// While rows are loaded, these are the group and consumer that came last.
	loadedGroup    *ConsumerGroup
	loadedConsumer *Consumer
}

// A streamState is all that a stream has beside its entries and groups.
type streamState struct {
	StreamHistory
	tail      StreamID // the base of the node that took the latest entry
	tailAdded uint64   // how many entries that node has ever taken
	serial    uint64   // the latest that a group or consumer has got
}

const streamOverhead = 400

func newStreamData() *streamData {
	return &streamData{header: header{bytes: streamOverhead}, log: newEntryLog()}
}

// maxNodeSize bounds the cost of deleting an entry from the middle of a node.
const maxNodeSize = 1000

// stateAfter returns the state that adding an entry leads to.
func (d *streamData) stateAfter(id StreamID, nodeSize int) streamState {
	if nodeSize == 0 || nodeSize > maxNodeSize {
		nodeSize = maxNodeSize
	}
	state := d.state
	if last, ok := d.log.nodes.Max(); !ok || last.base != state.tail || state.tailAdded >= uint64(nodeSize) {
		state.tail, state.tailAdded = id, 0
	}
	state.LastID = id
	state.EntriesAdded++
	state.tailAdded++
	return state
}
