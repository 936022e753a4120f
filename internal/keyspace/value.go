package keyspace

import (
	"fmt"

	"github.com/moonsett/moonsett/internal/rdb"
)

// Export returns the value of key, unless it is missing. The result is valid
// until the key changes.
func (db DB) Export(key string) (rdb.Value, bool) {
	held := db.ref(key).live()
	if held == nil {
		return nil, false
	}
	value := held.entry()
	return value.export(), true
}

// Import makes key hold a value that package rdb has read, whatever it held. expireAt is in Unix
// milliseconds, or zero for never.
func (db DB) Import(key string, value rdb.Value, expireAt int64) {
	db.ref(key).put(entryOf(value, expireAt))
}

// export returns a value that reads a collection in place.
func (e *entry) export() rdb.Value {
	switch c := e.coll.(type) {
	case nil:
		return rdb.String(e.text)
	case *longText:
		return rdb.String(c.text)
	case *blob:
		return rdb.String(c.data)
	case *listData:
		return rdb.List(indexed(c.elements.len, func(i int) string { return c.elements.at(i).value }))
	case *setData:
		return rdb.Set(indexed(c.members.len(), func(i int) string { return c.members.items[i].key }))
	case *hashData:
		return rdb.Hash{Len: c.len(), All: func(yield func(rdb.Field) bool) {
			c.all(func(name, value string) bool { return yield(rdb.Field{Name: name, Value: value}) })
		}}
	case *sortedSetData:
		return rdb.SortedSet{Len: c.order.size, All: func(yield func(rdb.Member) bool) {
			c.order.walk(0, c.order.size, Front, func(e Scored) bool { return yield(rdb.Member{Name: e.Member, Score: e.Score}) })
		}}
	case *streamData:
		return exportStream(c)
	}
	panic(fmt.Sprintf("cannot export a %T", e.coll))
}

func indexed[T any](n int, at func(int) T) rdb.Items[T] {
	return rdb.Items[T]{Len: n, All: func(yield func(T) bool) {
		for i := range n {
			if !yield(at(i)) {
				return
			}
		}
	}}
}

// entryOf converts a value. It relies on package rdb to have refused what no key may hold, such as
// an empty list or a repeated member.
func entryOf(value rdb.Value, expireAt int64) entry {
	e := entry{expireAt: expireAt}
	switch v := value.(type) {
	case rdb.String:
		e = textEntry(string(v), expireAt)
	case rdb.List:
		e.coll = importList(v)
	case rdb.Set:
		e.coll = importSet(v)
	case rdb.Hash:
		e.coll = importHash(v)
	case rdb.SortedSet:
		e.coll = importSortedSet(v)
	case rdb.Stream:
		e.coll = importStream(v)
	default:
		panic(fmt.Sprintf("cannot import a %T", value))
	}
	return e
}

func importList(list rdb.List) *listData {
	d := new(listData)
	for value := range list.All {
		e := labelled{middleLabel + label(d.elements.len)*labelStep, value}
		d.elements.insert(d.elements.len, e)
		d.bytes += int64(e.size())
	}
	return d
}

func importSet(set rdb.Set) *setData {
	d := new(setData)
	for member := range set.All {
		d.fill(member)
	}
	return d
}

func importHash(hash rdb.Hash) *hashData {
	d := new(hashData)
	for f := range hash.All {
		_ = d.load(f.Name, f.Value) // it never fails
	}
	return d
}

func importSortedSet(set rdb.SortedSet) *sortedSetData {
	d := new(sortedSetData)
	for m := range set.All {
		d.fill(Scored{m.Name, dropZeroSign(m.Score)})
	}
	return d
}
