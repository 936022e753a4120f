package keyspace

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/internal/store"
)

// stagedBatch is the size at which staged rows go to the store.
const stagedBatch = 1 << 20

// A Staging is a new generation of every database, which is filled out of sight and then takes the
// place of the old one, as with Redis's repl-diskless-load swapdb. It belongs to one goroutine.
//
// Its rows are stored as they come, in many commits. None is leaked, because
// each can be reached from a row that was committed before it:
//
//  1. A row of store.Staged owns each database's bucket.
//  2. The row of a key, which owns the bucket of its elements, precedes those.
//  3. Install moves the databases from store.Staged to store.Databases in one
//     commit, and Load drops whatever it finds in store.Staged.
type Staging struct {
	ks     *Keyspace
	editor Editor       // only makes rows
	st     *store.Store // nil without a disk
	sent   store.Seq
	ended  bool // installed or discarded
}

// NewStaging returns an empty Staging for ks, whose store is st. It must be
// installed or discarded.
func (ks *Keyspace) NewStaging(st *store.Store) *Staging {
	s := &Staging{ks: New(ks.Databases()), st: st}
	s.ks.newBucket, s.editor.ks = ks.newBucket, s.ks
	if st != nil {
		for _, d := range s.ks.dbs {
			d.bucket = st.NewBucket()
			s.editor.rows.Put(store.Staged, store.Row{Name: stagedName(d.bucket), Owns: d.bucket})
		}
	}
	return s
}

func stagedName(g store.Bucket) string { return strconv.FormatUint(uint64(g), 10) }

// Add adds a key. It waits if the disk is not keeping up.
func (s *Staging) Add(key rdb.Key) error {
	if key.DB >= len(s.ks.dbs) {
		return fmt.Errorf("database %d holds keys, but databases is set to %d", key.DB, len(s.ks.dbs))
	}
	p := s.ks.dbs[key.DB].locate(slot.Of(key.Name), key.Name)
	if p.held() != nil {
		return fmt.Errorf("key %.64q comes twice in database %d", key.Name, key.DB)
	}
	value, now := entryOf(key.Value, key.ExpireAt), time.Now().UnixMilli()
	value.usage = newUsage(now)
	value.usage.last -= uint32(min(key.Idle, math.MaxInt32*tickMillis/1000) * 1000 / tickMillis)
	if key.HasFreq {
		value.usage.frequency = key.Freq
	}
	held := newRecord(p.key, &value)
	s.ks.replace(p, held)
	added := totalsDelta{db: p.db}
	added.add(p.slot)
	added.publish()
	if s.st == nil {
		return nil
	}
	return s.putRows(p, held)
}

func (s *Staging) putRows(p location, held *record) error {
	c := held.coll()
	if c == nil || c.packable() {
		s.editor.putKeyRow(p, held)
		return s.sendAbove(stagedBatch)
	}
	c.head().bucket = s.st.NewBucket()
	s.editor.putKeyRow(p, held)
	for name, element := range c.rows() {
		s.editor.rows.PutString(c.head().bucket, name, element)
		if err := s.sendAbove(stagedBatch); err != nil {
			return err
		}
	}
	return nil
}

// sendAbove commits the rows, if they are larger than size. One batch is filled
// while the one before it is written.
func (s *Staging) sendAbove(size int) error {
	rows := &s.editor.rows
	if rows.Len() <= size {
		return nil
	}
	if err := s.st.WaitSynced(s.sent); err != nil {
		return err
	}
	if !s.st.Admit(int64(rows.Len())) {
		return store.ErrNoRoom
	}
	s.sent, _ = s.st.Append(rows)
	rows.Truncate(0)
	return nil
}

// Finish follows the last Add, and stores the rows that are left.
func (s *Staging) Finish() error { return s.sendAbove(0) }

// Discard drops the staged rows, unless it has been installed.
func (s *Staging) Discard() {
	if s.st != nil && !s.ended {
		var rows store.Changes
		for _, d := range s.ks.dbs {
			dropStaged(&rows, d.bucket)
		}
		s.st.Append(&rows)
	}
	s.ended = true
}

func dropStaged(rows *store.Changes, g store.Bucket) {
	rows.Delete(store.Staged, stagedName(g))
	rows.Drop(g)
}

// Install replaces every database by that of a finished Staging, at a cost that
// does not depend on the keys. It locks every slot.
func (e *Editor) Install(s *Staging) error {
	e.locks.LockAll()
	if s.ended {
		return errors.New("the staged data has already been installed or discarded")
	}
	s.ended = true
	e.Outside(func() { s.ended = false })
	for index, d := range s.ks.dbs {
		if e.stored() {
			e.rows.Drop(e.ks.dbs[index].bucket)
			e.rows.Delete(store.Staged, stagedName(d.bucket))
		}
		e.DB(index).install(d, Flushed)
	}
	for i := range e.ks.due {
		e.ks.due[i].Store(min(e.ks.due[i].Load(), s.ks.due[i].Load()))
	}
	return nil
}
