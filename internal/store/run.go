package store

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
)

// A sortedRun, or run for short, is what an LSM tree calls one: a Badger database that is written
// once, in order, and then only read. It holds:
//
//	bucket:8 0 name          owns value
//	bucket:8 1 sha256(name)  owns len(name) name value    (a long name)
//	either key              nothing: the row is deleted
//
// Numbers in values are uvarints. A value is cut into pieces, which are the versions of its
// key, counting down to 1.
//
// It is open only while it is read, so a store at rest takes no descriptors for it.
type sortedRun struct {
	runInfo
	dir string

	pins atomic.Int32 // how many views have it
	used atomic.Bool  // since closeIfIdle last looked

	mu      sync.Mutex
	db      *badger.DB // nil while closed
	buckets []Bucket   // those that it has rows of, in order; known while it is open
}

// runInfo is what the index says of a run.
type runInfo struct {
	number        int64
	tables, items int64
	size          int64 // as a sizer has it
	onDisk        int64
}

// The store's own buckets.
const (
	// droppedBuckets has a row for each bucket that is dropped but may still have rows, named
	// by its 8-byte number.
	droppedBuckets Bucket = 0
	// directory has one row in each run, without a name. It lists the run's other buckets,
	// each as its distance from the one before.
	directory Bucket = math.MaxUint64
)

const (
	bucketSize   = 8
	plainName    = 0
	hashedName   = 1
	maxPlainName = 512 // Badger takes no key above 65,000 bytes, and is slow with long ones
)

func appendBucket(dst []byte, g Bucket) []byte { return binary.BigEndian.AppendUint64(dst, uint64(g)) }

func bucketOf(key []byte) Bucket { return Bucket(binary.BigEndian.Uint64(key)) }

func appendRowKey(key []byte, g Bucket, name []byte) []byte {
	key = appendBucket(key, g)
	if len(name) > maxPlainName {
		sum := sha256.Sum256(name)
		return append(append(key, hashedName), sum[:]...)
	}
	return append(append(key, plainName), name...)
}

func pieceCount(length int) int { return max(length-1, 0)/pieceSize + 1 }

func decodeRow(key, value []byte) (Row, error) {
	d := decoder{data: value}
	owns, name := Bucket(d.uvarint()), key[bucketSize+1:]
	if key[bucketSize] == hashedName {
		name = d.sized()
	}
	return Row{Name: string(name), Value: d.data, Owns: owns}, d.err
}

func newRun(rowsDir string, info runInfo) *sortedRun {
	return &sortedRun{runInfo: info, dir: filepath.Join(rowsDir, fmt.Sprintf("%06d", info.number))}
}

func runNumber(name string) (number int64, ok bool) {
	number, err := strconv.ParseInt(name, 10, 64)
	return number, err == nil
}

// open checks every byte of the run, since Badger takes a block that it cannot read for the
// end of its table. The run must be pinned.
func (r *sortedRun) open(log *slog.Logger) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.used.Store(true)
	if r.db != nil {
		return nil
	}
	manifest, _, err := readManifest(r.dir)
	if err == nil && int64(len(manifest.Tables)) != r.tables {
		err = fmt.Errorf("it lists %d tables of %d", len(manifest.Tables), r.tables)
	}
	if err != nil {
		return damaged(filepath.Join(r.dir, badger.ManifestFilename), err)
	}
	if _, err := verifyTables(r.dir, manifest); err != nil {
		return err
	}
	db, err := openReadOnly(badgerOptions(r.dir, log))
	if err != nil {
		return fmt.Errorf("open %s: %w", r.dir, err)
	}
	if r.buckets, err = readDirectory(db); err != nil {
		return errors.Join(damaged(r.dir, err), db.Close())
	}
	r.db = db
	return nil
}

func readDirectory(db *badger.DB) (buckets []Bucket, err error) {
	it := newRunIterator(db)
	defer it.close()
	it.seek(directory)
	if it.key == nil {
		return nil, errMalformed
	}
	var last Bucket
	err = it.withValue(func(value []byte) error {
		d := decoder{data: value}
		for len(d.data) > 0 && d.err == nil {
			last += Bucket(d.uvarint())
			buckets = append(buckets, last)
		}
		return d.err
	})
	return buckets, err
}

// has reports whether an open run has rows of g.
func (r *sortedRun) has(g Bucket) bool {
	_, found := slices.BinarySearch(r.buckets, g)
	return found
}

// closeIfIdle closes the run unless it has been read since the last call.
func (r *sortedRun) closeIfIdle() error {
	if r.used.Swap(false) || r.pins.Load() > 0 {
		return nil
	}
	return r.close()
}

// close does nothing to a run that is pinned.
func (r *sortedRun) close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	db := r.db
	if db == nil || r.pins.Load() > 0 {
		return nil
	}
	r.db, r.buckets = nil, nil
	return db.Close()
}
