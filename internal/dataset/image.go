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

// An Image is the data as it stood between two commits, with the keys that had
// expired but were yet to go. It must be closed before the store is.
type Image struct {
	taken    time.Time
	programs []rdb.Record    // and all else that is not a key
	snapshot *store.Snapshot // nil without a disk
	keys     []rdb.Key       // only without a disk
	written  atomic.Int64
}

// Capture returns an image that includes every commit made before the call.
//
// With a disk it is a snapshot of the store, which holds up no writer. Without
// one it is a copy, made while every slot is held; whileHeld, unless nil, is
// called then. So the caller must hold no slot, and an overdue script makes
// Capture fail.
func (d Data) Capture(whileHeld func()) (im *Image, err error) {
	if d.Store == nil {
		im, err = d.captureCopy(whileHeld)
	} else {
		im, err = d.captureRows()
	}
	// The ceiling only rises, so one that is read afterwards will do.
	if ceiling := d.Txns.SequenceCeiling(); err == nil && ceiling > 0 {
		im.programs = slices.Insert(im.programs, 0, rdb.Record(rdb.Aux{Name: sequenceField, Value: strconv.FormatInt(ceiling, 10)}))
	}
	return im, err
}

const sequenceField = "moonsett-sequence"

func (d Data) captureRows() (*Image, error) {
	snapshot, err := d.Store.Snapshot()
	if err != nil {
		return nil, err
	}
	programs, err := scripting.StoredRecords(snapshot)
	if err != nil {
		snapshot.Close()
		return nil, err
	}
	return &Image{taken: time.Now(), programs: programs, snapshot: snapshot}, nil
}

func (d Data) captureCopy(whileHeld func()) (*Image, error) {
	im, tx := new(Image), d.Txns.NewTx()
	tx.DeclareAll()
	err := tx.Run(func() error {
		if whileHeld != nil {
			whileHeld()
		}
		im.taken, im.programs = time.Now(), d.Scripts.Records(tx)
		for db := range tx.Databases() {
			tx.DB(db).EachCopy(func(key rdb.Key) { im.keys = append(im.keys, key) })
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return im, nil
}

// Snapshot returns the rows of the image, or nil without a disk.
func (im *Image) Snapshot() *store.Snapshot { return im.snapshot }

// WriteRDB writes the image to w as an RDB file, with further aux fields. It may
// be called again, and gives the same bytes for the same fields.
func (im *Image) WriteRDB(w io.Writer, aux ...rdb.Aux) error {
	records := []rdb.Record{
		rdb.Aux{Name: "redis-ver", Value: config.RedisVersion},
		rdb.Aux{Name: "ctime", Value: strconv.FormatInt(im.taken.Unix(), 10)},
	}
	for _, field := range aux {
		records = append(records, field)
	}
	out := rdb.NewWriter(&tidyWriter{Writer: w})
	for _, record := range append(records, im.programs...) {
		if err := out.Write(record); err != nil {
			return err
		}
	}
	im.written.Store(0)
	err := im.eachKey(func(key rdb.Key) error {
		im.written.Add(1)
		return out.Write(key)
	})
	if err != nil {
		return err
	}
	return out.Close()
}

func (im *Image) eachKey(visit func(rdb.Key) error) error {
	if im.snapshot != nil {
		return keyspace.EachStored(im.snapshot, visit)
	}
	for _, key := range im.keys {
		if err := visit(key); err != nil {
			return err
		}
	}
	return nil
}

// KeysWritten returns how far the latest WriteRDB has got. Any goroutine may call it.
func (im *Image) KeysWritten() int64 { return im.written.Load() }

// Close releases the image.
func (im *Image) Close() {
	if im.snapshot != nil {
		im.snapshot.Close()
	}
}
