package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"log/slog"
	"math"
	"slices"

	"github.com/dgraph-io/badger/v4"

	"github.com/moonsett/moonsett/internal/safefile"
)

// An entry is a batch of commits as the journal holds it.
type entry struct {
	seq       Seq
	nextGroup Group // no group from this one up has been written to
	changes   []byte
}

// size is about what e adds to the journal's log.
func (e entry) size() int64 { return int64(len(e.changes)) + pieceKeySize + 2*itemOverhead }

func sizeOf(entries []entry) (size int64) {
	for _, e := range entries {
		size += int64(len(e.changes))
	}
	return size
}

// The journal holds numbered entries until they are folded. It has a Badger
// database to itself, so that a fold never queues ahead of a commit. The
// committer calls write, and the folder calls trim.
//
// An entry is a run of pieces, which lets it outgrow a Badger transaction:
//
//	key    seq:8 index:4 count:4 nextGroup:8 crc:4
//	value  up to pieceSize bytes of changes
//
// The checksum covers the rest of the key and the value. An entry counts only
// once its last piece is there.
type journal struct {
	db *database

	// These are guarded by db.writing, which is held until a transaction is synced.
	logs *logSyncer
	// version numbers Badger transactions. Managing versions here spares each
	// commit two round trips to Badger's watermark goroutines.
	version uint64
}

const (
	pieceKeySize   = 28
	piecesPerWrite = 4
	deletesPerTrim = 512 // few enough that a commit hardly waits behind them
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func openJournal(dir string, known manifestEnd, disk *disk, log *slog.Logger) (*journal, error) {
	db, err := openDatabase(dir, known, disk, log, func(opts badger.Options) (*badger.DB, error) {
		return badger.OpenManaged(opts.WithSyncWrites(!syncsOwnLog))
	})
	if err != nil {
		return nil, err
	}
	logs, err := openLogSyncer(dir)
	if err != nil {
		return nil, errors.Join(err, db.close())
	}
	return &journal{db: db, logs: logs, version: db.MaxVersion()}, nil
}

func (j *journal) close() error { return errors.Join(j.db.close(), j.logs.close()) }

// merge uses a key of entry zero, which there never is.
func (j *journal) merge() error { return j.db.merge(j.update, append(seqKey(0), 0xff)) }

// write returns once e is synced. If that is with ErrNoRoom, it has written nothing.
func (j *journal) write(e entry) error {
	return j.db.disk.urgently(func() error {
		return j.db.write(e.size(), func() error { return j.writePieces(e) })
	})
}

func (j *journal) writePieces(e entry) error {
	count := (len(e.changes) + pieceSize - 1) / pieceSize
	index := 0
	for part := range slices.Chunk(e.changes, piecesPerWrite*pieceSize) {
		err := j.update(func(txn *badger.Txn) error {
			for piece := range slices.Chunk(part, pieceSize) {
				if err := txn.Set(pieceKey(e, index, count, piece), piece); err != nil {
					return err
				}
				index++
			}
			return nil
		})
		if err != nil {
			return fmt.Errorf("write journal entry %d: %w", e.seq, err)
		}
	}
	return nil
}

func pieceKey(e entry, index, count int, piece []byte) []byte {
	key := make([]byte, 0, pieceKeySize)
	key = binary.BigEndian.AppendUint64(key, uint64(e.seq))
	key = binary.BigEndian.AppendUint32(key, uint32(index))
	key = binary.BigEndian.AppendUint32(key, uint32(count))
	key = binary.BigEndian.AppendUint64(key, uint64(e.nextGroup))
	return binary.BigEndian.AppendUint32(key, pieceChecksum(key, piece))
}

func pieceChecksum(key, piece []byte) uint32 {
	return crc32.Update(crc32.Checksum(key[:pieceKeySize-4], castagnoli), castagnoli, piece)
}

// update returns once what fill wrote is synced.
func (j *journal) update(fill func(*badger.Txn) error) error {
	txn := j.db.NewTransactionAt(math.MaxUint64, true)
	defer txn.Discard()
	if err := fill(txn); err != nil {
		return err
	}
	j.db.writing.Lock()
	defer j.db.writing.Unlock()
	j.version++
	if err := txn.CommitAt(j.version, nil); err != nil {
		return err
	}
	// Without this, compaction would keep what was removed for ever.
	j.db.SetDiscardTs(j.version)
	return j.logs.sync()
}

// recover returns the entries after folded, and removes a last one that a
// crash left unfinished. Badger silently drops whatever follows damage in its
// log, so recover refuses any sign that an entry has been lost. Those
// up to synced are known to have been there.
func (j *journal) recover(folded, synced Seq) ([]entry, error) {
	txn := j.db.NewTransactionAt(math.MaxUint64, false)
	defer txn.Discard()

	// trim keeps the newest folded entry as a witness that the two databases
	// belong together.
	r := journalReader{next: max(folded, 1)}
	err := eachItem(txn, nil, seqKey(r.next), func(item *badger.Item) (bool, error) {
		return true, item.Value(func(piece []byte) error { return r.add(item.Key(), piece) })
	})
	if err != nil {
		return nil, err
	}
	if synced = max(synced, folded); r.next <= synced {
		return nil, fmt.Errorf("the journal is damaged: it ends before entry %d, which was once synced", synced)
	}
	if folded > 0 {
		r.entries = r.entries[1:]
	}
	// Backwards, so that another crash again leaves the start of an entry.
	unfinished, err := j.keys(r.next, math.MaxUint64)
	if err != nil {
		return nil, err
	}
	slices.Reverse(unfinished)
	return r.entries, j.remove(unfinished)
}

// A journalReader puts entries together from their pieces.
type journalReader struct {
	entries []entry
	next    Seq    // the entry being read
	index   uint32 // the piece expected
	count   uint32 // of the entry's pieces
	changes []byte
}

func (r *journalReader) add(key, piece []byte) error {
	be := binary.BigEndian
	if len(key) != pieceKeySize || be.Uint32(key[24:]) != pieceChecksum(key, piece) {
		return fmt.Errorf("the journal is damaged: entry %d fails its checksum", r.next)
	}
	if Seq(be.Uint64(key)) != r.next || be.Uint32(key[8:]) != r.index {
		return fmt.Errorf("the journal is damaged: entry %d is missing", r.next)
	}
	count := be.Uint32(key[12:])
	if count == 0 || r.index > 0 && count != r.count {
		return fmt.Errorf("the journal is damaged: entry %d has pieces that do not belong together", r.next)
	}
	r.changes, r.count = append(r.changes, piece...), count
	if r.index++; r.index == count {
		r.entries = append(r.entries, entry{seq: r.next, nextGroup: Group(be.Uint64(key[16:])), changes: r.changes})
		r.next, r.index, r.changes = r.next+1, 0, nil
	}
	return nil
}

// trim removes the entries from first up to, but not including, end.
func (j *journal) trim(first, end Seq) error {
	keys, err := j.keys(first, end)
	if err == nil {
		err = j.db.write(int64(len(keys))*(pieceKeySize+itemOverhead), func() error { return j.remove(keys) })
	}
	if err != nil {
		return fmt.Errorf("trim journal: %w", err)
	}
	// Badger does not sync the names of the tables that it has flushed.
	return safefile.Sync(j.db.dir)
}

func (j *journal) keys(first, end Seq) (keys [][]byte, err error) {
	txn := j.db.NewTransactionAt(math.MaxUint64, false)
	defer txn.Discard()
	limit := seqKey(end)
	err = eachItem(txn, nil, seqKey(first), func(item *badger.Item) (bool, error) {
		if slices.Compare(item.Key(), limit) >= 0 {
			return false, nil
		}
		keys = append(keys, item.KeyCopy(nil))
		return true, nil
	})
	return keys, err
}

func (j *journal) remove(keys [][]byte) error {
	for some := range slices.Chunk(keys, deletesPerTrim) {
		err := j.update(func(txn *badger.Txn) (err error) {
			for _, key := range some {
				err = errors.Join(err, txn.Delete(key))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func seqKey(seq Seq) []byte { return binary.BigEndian.AppendUint64(nil, uint64(seq)) }
