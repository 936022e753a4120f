package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/ristretto/v2/z"

	"github.com/moonsett/moonsett/internal/safefile"
)

const (
	minTableSize = 512 << 10
	// handoverSize is how much is gathered before Badger is given it.
	handoverSize = 128 << 10
)

// A runWriter fills a new run, through Badger's StreamWriter. That writes straight to tables,
// and reports its errors. But it panics on one that it meets when a table is full, so each
// table is a stream of its own, which ends before that.
type runWriter struct {
	ctx       context.Context
	disk      *disk
	run       *sortedRun
	expected  int64 // a bound on the run's size
	tableSize int64

	db      *badger.DB // nil for planRun
	streams *badger.StreamWriter
	pending *z.Buffer
	table   sizer // the one that is being built
	last    int64 // the size of the one before, which may not yet be written
	claimed int64 // room on the disk for those two

	bucket    Bucket // of the last key
	directory []byte
	kv        pb.KV
	scratch   []byte
}

// A runPlan says what is to go into a run.
type runPlan struct {
	size int64 // as a sizer has it, or more
	fill func(*runWriter) error
}

// write makes the run's folder and syncs it. After an error the folder may hold anything.
func (r *sortedRun) write(ctx context.Context, plan runPlan, disk *disk, maxTableSize int64, log *slog.Logger) error {
	w := &runWriter{ctx: ctx, disk: disk, run: r, expected: plan.size + plan.size/64}
	w.tableSize = min(w.expected/7*8+minTableSize, maxTableSize)
	err := disk.whenFree(w.expected, func() (err error) {
		w.db, err = createDatabase(r.dir, w.tableSize, log)
		return err
	})
	if err != nil {
		return err
	}
	w.streams, w.pending = w.db.NewStreamWriter(), z.NewBuffer(handoverSize+2*pieceSize, "")
	err = w.stream(plan.fill)
	w.streams.Cancel()
	disk.claimed.Add(-w.claimed)
	if err := errors.Join(err, w.pending.Release(), w.db.Close()); err != nil {
		return err
	}
	return r.finishFolder()
}

func (w *runWriter) stream(fill func(*runWriter) error) error {
	if err := w.streams.PrepareIncremental(); err != nil {
		return err
	}
	err := fill(w)
	if err == nil {
		err = w.put(appendRowKey(nil, directory, nil), nil, w.directory)
	}
	// Badger would never let go of the memory of a table that is not ended.
	if err := errors.Join(err, w.endTable()); err != nil {
		return err
	}
	if err := w.streams.Flush(); err != nil {
		return err
	}
	var items int64
	for _, table := range w.db.Tables() {
		items += int64(table.KeyCount)
	}
	if items != w.run.items {
		return fmt.Errorf("Badger has stored %d items of %d", items, w.run.items)
	}
	return nil
}

// finishFolder removes what Badger needs only for writing, and makes the rest private, since
// Badger goes by the umask.
func (r *sortedRun) finishFolder() error {
	files, err := os.ReadDir(r.dir)
	for _, file := range files {
		path := filepath.Join(r.dir, file.Name())
		if file.Name() == badger.ManifestFilename || filepath.Ext(path) == tableExt {
			_ = os.Chmod(path, privateFile) // not every file system has modes
		} else {
			err = errors.Join(err, os.Remove(path))
		}
	}
	if err != nil {
		return err
	}
	if r.onDisk, err = spaceTaken(r.dir); err != nil {
		return err
	}
	return errors.Join(safefile.Sync(r.dir), safefile.Sync(filepath.Dir(r.dir)))
}

// putRow adds a row. Keys must come in order.
func (w *runWriter) putRow(key []byte, owns Bucket, name, value []byte) error {
	var buf [binary.MaxVarintLen64]byte
	head := binary.AppendUvarint(buf[:0], uint64(owns))
	if key[bucketSize] == hashedName {
		value = slices.Concat(appendSized(nil, name), value)
	}
	return w.put(key, head, value)
}

func (w *runWriter) deleteRow(key []byte) error { return w.putPiece(key, nil, nil, 1) }

// put adds a value that is made of a short head and the rest.
func (w *runWriter) put(key, head, rest []byte) error {
	for left := pieceCount(len(head) + len(rest)); left > 0; left-- {
		n := min(pieceSize-len(head), len(rest))
		if err := w.putPiece(key, head, rest[:n], uint64(left)); err != nil {
			return err
		}
		head, rest = nil, rest[n:]
	}
	return nil
}

// putPiece adds a piece of a value, of which so many are left, counting this one.
func (w *runWriter) putPiece(key, head, piece []byte, left uint64) error {
	if w.db == nil {
		w.table.add(key, left, len(head)+len(piece))
		return nil
	}
	if len(head) > 0 {
		w.scratch = append(append(w.scratch[:0], head...), piece...)
		piece = w.scratch
	}
	if w.table.total == 0 {
		if err := w.startTable(); err != nil {
			return err
		}
	}
	if g := bucketOf(key); g != directory && (g != w.bucket || w.directory == nil) {
		w.directory = binary.AppendUvarint(w.directory, uint64(g-w.bucket))
		w.bucket = g
	}
	w.kv.Key = key
	w.kv.Value = piece
	w.kv.Version = left
	w.kv.StreamId = uint32(w.run.tables)
	badger.KVToBuffer(&w.kv, w.pending)
	w.run.items++
	w.table.add(key, left, len(piece))
	switch {
	case w.table.total >= w.tableSize/8*7:
		return w.endTable()
	case w.pending.LenNoPadding() >= handoverSize:
		return w.handOver()
	}
	return nil
}

func (w *runWriter) startTable() error {
	if err := w.ctx.Err(); err != nil {
		return err
	}
	w.awaitTables(w.run.tables - 1)
	w.disk.claimed.Add(-w.claimed)
	w.claimed = 0
	need := w.last + min(w.tableSize, max(w.expected-w.run.size, 0))
	return w.disk.whenFree(need, func() error {
		w.claimed = need
		w.disk.claimed.Add(need)
		return nil
	})
}

// awaitTables waits until n tables are written, since Badger would keep 16 waiting in memory.
// It cannot tell a slow table from one that has failed, and so gives up in the end.
func (w *runWriter) awaitTables(n int64) {
	const timeout, interval = time.Second, 2 * time.Millisecond
	for start := time.Now(); time.Since(start) < timeout; time.Sleep(interval) {
		if levels := w.db.Levels(); int64(levels[len(levels)-1].NumTables) >= n {
			return
		}
	}
}

func (w *runWriter) endTable() error {
	if w.table.total == 0 {
		return nil
	}
	badger.KVToBuffer(&pb.KV{StreamId: uint32(w.run.tables), StreamDone: true}, w.pending)
	w.run.tables++
	w.run.size += w.table.total
	w.disk.unlisted.Add(w.table.total)
	w.last, w.table = w.table.total, sizer{}
	return w.handOver()
}

func (w *runWriter) handOver() error {
	defer w.pending.Reset()
	return w.streams.Write(w.pending)
}
