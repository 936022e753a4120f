package replication

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/moonsett/moonsett/internal/store"
)

// The rows of store.Replication:
//
//	'b' offset:8  the stream from that offset up to the next such row
//	"history"     the history, as JSON
//	"position"    offset:8 lastWhole:8 db:8 id; absent while there is no stream
//
// They are written once for each batch of commits, as a part of that batch.
const (
	backlogPrefix = 'b'
	historyRow    = "history"
	positionRow   = "position"
)

// savedState is what the rows hold, or will once the batch being written is synced.
type savedState struct {
	stale    bool // something other than the offset has changed
	position position
	backlog  *backlog // the one that the rows are of
	rows     []int64  // where each of its rows starts
	changes  store.Changes
}

// commitLocked commits rows in step with the stream as it is now.
func (n *Node) commitLocked(rows *store.Changes) (seq store.Seq, behind bool) {
	if n.store == nil {
		n.synced = n.position.offset
		n.progress.Broadcast()
		return 0, false
	}
	if rows.Len() > 0 {
		return n.store.Append(rows)
	}
	// There must be a batch for the position to go with. No client waits for it.
	rows.Delete(store.Replication, "")
	if seq, behind = n.store.Append(rows); !behind {
		seq = 0
	}
	if !n.IsReplica() {
		n.store.RequestSync()
	}
	return seq, behind
}

// saveLocked commits a change to the history, or to the stream's id.
func (n *Node) saveLocked() {
	n.saved.stale = true
	n.commitLocked(new(store.Changes))
}

// batchHook implements store.BatchHook for a Node. It stores the stream's position and tail with
// each batch.
type batchHook Node

func (r *batchHook) BeforeSeal(seal func(*store.Changes)) {
	n := (*Node)(r)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.requestAcksAfterBatchLocked()
	s := &n.saved
	if s.stale {
		text, _ := json.Marshal(n.history) // it has nothing that could fail
		s.changes.Put(store.Replication, store.Row{Name: historyRow, Value: text})
	}
	if s.backlog != n.backlog {
		s.dropRows(len(s.rows))
		s.changes.Delete(store.Replication, positionRow)
		s.backlog = n.backlog
		if n.backlog != nil {
			s.position = position{offset: n.backlog.start}
		}
	}
	if n.backlog != nil && s.position != n.position {
		s.extend(n.position, n.host.Settings().ReplBacklogSize)
	}
	seal(&s.changes)
	s.stale = false
	s.changes.Reset()
}

func (r *batchHook) AfterSync() {
	n := (*Node)(r)
	n.mu.Lock()
	defer n.mu.Unlock()
	if s := &n.saved; s.backlog == n.backlog && n.backlog != nil && s.position.offset > n.synced {
		n.synced = s.position.offset
		n.progress.Broadcast()
	}
}

// extend adds the rows that bring the saved stream up to p, and keep size bytes of it.
func (s *savedState) extend(p position, size int64) {
	oldest := p.offset - size
	from := max(s.position.offset, oldest, s.backlog.start)
	if from > s.position.offset {
		s.dropRows(len(s.rows)) // they would be followed by a gap
	}
	for from < p.offset {
		data := s.backlog.from(from, p.offset)
		s.changes.Put(store.Replication, store.Row{Name: backlogRow(from), Value: data})
		s.rows = append(s.rows, from)
		from += int64(len(data))
	}
	for len(s.rows) > 1 && s.rows[1] <= oldest {
		s.dropRows(1)
	}
	s.position = p
	s.changes.Put(store.Replication, store.Row{Name: positionRow, Value: p.encode()})
}

func (s *savedState) dropRows(n int) {
	for _, offset := range s.rows[:n] {
		s.changes.Delete(store.Replication, backlogRow(offset))
	}
	s.rows = s.rows[n:]
}

func backlogRow(offset int64) string {
	return string(binary.BigEndian.AppendUint64([]byte{backlogPrefix}, uint64(offset)))
}

func (p position) encode() []byte {
	value := make([]byte, 0, 3*8+idLength)
	for _, n := range []int64{p.offset, p.lastScriptEnd, int64(p.db)} {
		value = binary.BigEndian.AppendUint64(value, uint64(n))
	}
	return append(value, p.id...)
}

var errBadRow = errors.New("malformed row")

func decodePosition(value []byte) (position, error) {
	if len(value) != 3*8+idLength {
		return position{}, errBadRow
	}
	number := func(i int) int64 { return int64(binary.BigEndian.Uint64(value[8*i:])) }
	return position{offset: number(0), lastScriptEnd: number(1), db: int(number(2)), id: string(value[3*8:])}, nil
}

// positionOf returns the position of the data in a snapshot.
func positionOf(snapshot *store.Snapshot) (p position, err error) {
	err = snapshot.Scan(store.Replication, func(row store.Row) (err error) {
		if row.Name == positionRow {
			p, err = decodePosition(row.Value)
		}
		return err
	})
	return p, err
}

func (n *Node) load() error {
	snapshot, err := n.store.Snapshot()
	if err != nil {
		return err
	}
	defer snapshot.Close()
	if err := snapshot.Scan(store.Replication, n.loadRow); err != nil {
		return fmt.Errorf("load the state of replication: %w", err)
	}
	n.saved.position, n.saved.backlog = n.position, n.backlog
	n.synced, n.lastWrite = n.position.offset, n.position.offset
	return nil
}

// loadRow takes the rows in the order of their names.
func (n *Node) loadRow(row store.Row) (err error) {
	var offset int64
	switch {
	case row.Name == historyRow:
		return json.Unmarshal(row.Value, &n.history)
	case row.Name == positionRow:
		n.position, err = decodePosition(row.Value)
		offset, row.Value = n.position.offset, nil
	case len(row.Name) == 1+8 && row.Name[0] == backlogPrefix:
		offset = int64(binary.BigEndian.Uint64([]byte(row.Name[1:])))
		n.saved.rows = append(n.saved.rows, offset)
	default:
		return errBadRow
	}
	if n.backlog == nil {
		n.backlog = &backlog{start: offset, end: offset}
	}
	if err == nil && offset != n.backlog.end {
		err = fmt.Errorf("the backlog has a gap at offset %d", n.backlog.end)
	}
	n.backlog.add(row.Value)
	return err
}
