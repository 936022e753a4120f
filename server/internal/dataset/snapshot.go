package dataset

import (
	"io"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/scripting"
)

// A Snapshot is the data as it stood between two commits, with the keys that had
// expired but were yet to go. It must be closed before the store is.
type Snapshot struct {
	taken    time.Time
	programs []rdb.Record    // and all else that is not a key
	rows     *store.Snapshot // nil without a disk
	keys     []rdb.Key       // only without a disk
	written  atomic.Int64
}

// Capture returns a snapshot that includes every commit made before the call.
//
// With a disk it is a snapshot of the store, which holds up no writer. Without
// one it is a copy, made while every slot is held; whileHeld, unless nil, is
// called then. So the caller must hold no slot, and an overdue script makes
// Capture fail.
func (d Data) Capture(whileHeld func()) (s *Snapshot, err error) {
	if d.Store == nil {
		s, err = d.captureCopy(whileHeld)
	} else {
		s, err = d.captureRows()
	}
	// The ceiling only rises, so one that is read afterwards will do.
	if ceiling := d.Txns.SequenceCeiling(); err == nil && ceiling > 0 {
		s.programs = slices.Insert(s.programs, 0, rdb.Record(rdb.Aux{Name: sequenceField, Value: strconv.FormatInt(ceiling, 10)}))
	}
	return s, err
}

const sequenceField = "moonsett-sequence"

func (d Data) captureRows() (*Snapshot, error) {
	snapshot, err := d.Store.Snapshot()
	if err != nil {
		return nil, err
	}
	programs, err := scripting.StoredRecords(snapshot)
	if err != nil {
		snapshot.Close()
		return nil, err
	}
	return &Snapshot{taken: time.Now(), programs: programs, rows: snapshot}, nil
}

func (d Data) captureCopy(whileHeld func()) (*Snapshot, error) {
	s, tx := new(Snapshot), d.Txns.NewTx()
	tx.DeclareAll()
	err := tx.Run(func() error {
		if whileHeld != nil {
			whileHeld()
		}
		s.taken, s.programs = time.Now(), d.Scripts.Records(tx)
		for db := range tx.Databases() {
			tx.DB(db).EachCopy(func(key rdb.Key) { s.keys = append(s.keys, key) })
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Rows returns the rows of the snapshot, or nil without a disk.
func (s *Snapshot) Rows() *store.Snapshot { return s.rows }

// WriteRDB writes the snapshot to w as an RDB file, with further aux fields. It may
// be called again, and gives the same bytes for the same fields.
func (s *Snapshot) WriteRDB(w io.Writer, aux ...rdb.Aux) error {
	records := []rdb.Record{
		rdb.Aux{Name: "redis-ver", Value: config.RedisVersion},
		rdb.Aux{Name: "ctime", Value: strconv.FormatInt(s.taken.Unix(), 10)},
	}
	for _, field := range aux {
		records = append(records, field)
	}
	out := rdb.NewWriter(&gcWriter{Writer: w})
	for _, record := range append(records, s.programs...) {
		if err := out.Write(record); err != nil {
			return err
		}
	}
	s.written.Store(0)
	err := s.eachKey(func(key rdb.Key) error {
		s.written.Add(1)
		return out.Write(key)
	})
	if err != nil {
		return err
	}
	return out.Close()
}

func (s *Snapshot) eachKey(visit func(rdb.Key) error) error {
	if s.rows != nil {
		return keyspace.EachStored(s.rows, visit)
	}
	for _, key := range s.keys {
		if err := visit(key); err != nil {
			return err
		}
	}
	return nil
}

// KeysWritten returns how far the latest WriteRDB has got. Any goroutine may call it.
func (s *Snapshot) KeysWritten() int64 { return s.written.Load() }

// Close releases the snapshot.
func (s *Snapshot) Close() {
	if s.rows != nil {
		s.rows.Close()
	}
}
