package txn

import (
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/moonsett/moonsett/internal/store"
)

// SequenceMark tags the message that tells replicas of the sequence's ceiling.
const SequenceMark = "moonsett:sequence"

const (
	// sequenceBlock is how many numbers are reserved at once.
	sequenceBlock = 1 << 16
	// epochGap is how far a new epoch starts beyond all that is known of the last.
	epochGap = 1 << 24
	// sequenceEnd keeps the numbers exact as doubles, and so in Lua and JavaScript.
	sequenceEnd = 1 << 53

	ceilingRow = "ceiling"
)

// The sequence gives out rising numbers, such as fencing tokens. It stands outside the keyspace,
// and outside transactions: one that is undone leaves a gap.
//
// Only a ceiling is stored and replicated, a block ahead of the numbers given out.
// It enters the journal and the stream before any transaction that uses one of
// them, so wherever such a transaction has got, the ceiling has too.
//
// An epoch begins at each start and each promotion, since whoever drew before may have got further
// than is known here: a relaxed appendfsync, or a replica that lags, loses the last commits. It
// starts epochGap above both the ceiling and the clock, in microseconds. The ceiling is enough
// unless that many numbers were lost, or all trace of an epoch; then the clock is, unless it was
// set back.
type sequence struct {
	mu      sync.Mutex
	next    int64 // zero until the epoch has begun
	ceiling int64
	stored  store.Seq
}

// LoadSequence reads the sequence from the store. It must come before any use.
func (m *Manager) LoadSequence(snapshot *store.Snapshot) error {
	return snapshot.Scan(store.Sequence, func(row store.Row) (err error) {
		if m.sequence.ceiling, err = strconv.ParseInt(string(row.Value), 10, 64); err != nil {
			return fmt.Errorf("load the sequence: %w", err)
		}
		return nil
	})
}

// SequenceCeiling returns a number above all that have been drawn, or zero if none has.
func (m *Manager) SequenceCeiling() int64 {
	m.sequence.mu.Lock()
	defer m.sequence.mu.Unlock()
	return m.sequence.ceiling
}

// Next draws the next number.
func (tx *Tx) Next() (int64, error) {
	s := &tx.m.sequence
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next == 0 {
		s.beginEpochLocked(tx)
	}
	if s.next >= sequenceEnd {
		return 0, errors.New("ERR the sequence has reached 2^53")
	}
	if s.next >= s.ceiling {
		s.storeLocked(tx, s.next+sequenceBlock)
	}
	tx.Observe(s.stored)
	s.next++
	return s.next - 1, nil
}

// BeginEpoch starts a new epoch of the sequence, on a server that has just started as a primary, or
// been promoted. If the sequence is in use, its new ceiling is stored and replicated before it is
// needed.
func (tx *Tx) BeginEpoch() {
	s := &tx.m.sequence
	s.mu.Lock()
	defer s.mu.Unlock()
	s.next = 0
	if s.ceiling > 0 {
		s.beginEpochLocked(tx)
	}
}

// RaiseSequence raises the ceiling to that of another server, from which keys have come. The next
// number starts a new epoch.
func (tx *Tx) RaiseSequence(ceiling string) error {
	n, err := strconv.ParseInt(ceiling, 10, 64)
	if err != nil || n > sequenceEnd+sequenceBlock {
		return fmt.Errorf("ERR %.32q is no ceiling of a sequence", ceiling)
	}
	s := &tx.m.sequence
	s.mu.Lock()
	defer s.mu.Unlock()
	s.next = 0
	if n > s.ceiling {
		s.storeLocked(tx, n)
	}
	return nil
}

// SequenceFloor returns a number above all that have been drawn, and that will be while
// a slot moves to another server. That server must AdvanceSequence it.
func (tx *Tx) SequenceFloor() int64 {
	s := &tx.m.sequence
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next == 0 {
		s.beginEpochLocked(tx)
	}
	return s.ceiling + epochGap
}

// AdvanceSequence makes sure that no number below floor is drawn from now on. Unlike
// RaiseSequence it begins no epoch, so it costs nothing when it is repeated.
func (tx *Tx) AdvanceSequence(floor int64) {
	s := &tx.m.sequence
	s.mu.Lock()
	defer s.mu.Unlock()
	floor = min(floor, sequenceEnd)
	if s.next != 0 {
		s.next = max(s.next, floor)
	}
	if floor > s.ceiling {
		s.storeLocked(tx, floor+sequenceBlock)
	}
}

func (s *sequence) beginEpochLocked(tx *Tx) {
	s.next = max(s.ceiling, time.Now().UnixMicro()) + epochGap
	s.storeLocked(tx, s.next+sequenceBlock)
}

func (s *sequence) storeLocked(tx *Tx, ceiling int64) {
	digits := strconv.FormatInt(ceiling, 10)
	var changes store.Changes
	changes.Put(store.Sequence, store.Row{Name: ceilingRow, Value: []byte(digits)})
	s.ceiling, s.stored = ceiling, tx.CommitAside(&changes, Mark(SequenceMark, digits))
}

// Mark returns a command that carries a message to Moonsett replicas, and that
// does no harm to a real Redis.
func Mark(mark string, args ...string) []string {
	return append([]string{"SCRIPT", "EXISTS", mark}, args...)
}
