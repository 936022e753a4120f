package store

import (
	"math"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/y"
)

// A runIterator goes through the rows of one run.
type runIterator struct {
	txn *badger.Txn
	it  *badger.Iterator
	age int // how many runs of its view are newer

	key           []byte // nil at the end; valid until the row's value is read
	firstOfBucket bool
}

func newRunIterator(db *badger.DB) *runIterator {
	txn := db.NewTransactionAt(math.MaxUint64, false)
	return &runIterator{txn: txn, it: txn.NewIterator(badger.IteratorOptions{AllVersions: true})}
}

func (r *runIterator) close() {
	r.it.Close()
	r.txn.Discard()
}

// seek goes to the first row of g, or beyond. That costs nothing just after the bucket before.
func (r *runIterator) seek(g Bucket) {
	if !r.firstOfBucket || !r.within(g) {
		r.it.Seek(appendBucket(nil, g))
		r.arrive()
		r.firstOfBucket = true
	}
}

// seekKey goes to the row of a key, or beyond.
func (r *runIterator) seekKey(key []byte) {
	r.it.Seek(key)
	r.arrive()
	r.firstOfBucket = false
}

// tableStarts returns the first keys of a run's tables, if they are in g.
func tableStarts(db *badger.DB, g Bucket) (keys [][]byte) {
	for _, table := range db.Tables() {
		if key := y.ParseKey(table.Left); len(key) >= bucketSize && bucketOf(key) == g {
			keys = append(keys, key)
		}
	}
	return keys
}

func (r *runIterator) within(g Bucket) bool { return r.key != nil && bucketOf(r.key) == g }

// next goes to the following row.
func (r *runIterator) next() {
	g := bucketOf(r.it.Item().Key())
	for left := r.it.Item().Version(); left > 0 && r.it.Valid(); left-- {
		r.it.Next()
	}
	r.arrive()
	r.firstOfBucket = !r.within(g)
}

func (r *runIterator) arrive() {
	r.key = nil
	if r.it.Valid() {
		r.key = r.it.Item().Key()
	}
}

func (r *runIterator) deleted() bool { return r.it.Item().ValueSize() == 0 }

// owns returns the bucket that a row owns, or zero.
func (r *runIterator) owns() (g Bucket, err error) {
	err = r.it.Item().Value(func(piece []byte) error {
		d := decoder{data: piece}
		g = Bucket(d.uvarint())
		return d.err
	})
	return g, err
}

// eachItem goes through the pieces of the row, which can be done once.
func (r *runIterator) eachItem(visit func(*badger.Item) error) error {
	r.firstOfBucket = false
	for left := r.it.Item().Version(); ; left-- {
		if err := visit(r.it.Item()); err != nil || left <= 1 {
			return err
		}
		r.it.Next()
		if !r.it.Valid() || r.it.Item().Version() != left-1 {
			return errMalformed
		}
	}
}

// addTo reads the row, for what it takes in a run.
func (r *runIterator) addTo(size *sizer) error {
	return r.eachItem(func(item *badger.Item) error {
		size.add(item.Key(), item.Version(), int(item.ValueSize()))
		return nil
	})
}

// eachPiece reads the row's value. left includes the piece itself.
func (r *runIterator) eachPiece(visit func(piece []byte, left uint64) error) error {
	return r.eachItem(func(item *badger.Item) error {
		return item.Value(func(piece []byte) error { return visit(piece, item.Version()) })
	})
}

// withValue reads the row's whole value, which is valid until use returns.
func (r *runIterator) withValue(use func([]byte) error) error {
	var whole []byte
	return r.eachPiece(func(piece []byte, left uint64) error {
		if whole == nil && left == 1 {
			return use(piece)
		}
		if whole == nil {
			whole = make([]byte, 0, left*pieceSize)
		}
		whole = append(whole, piece...)
		if left == 1 {
			return use(whole)
		}
		return nil
	})
}
