package rdb

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
)

// A Value is a String, List, Set, Hash, SortedSet or Stream. Of the collections,
// only a Stream may be empty.
type Value interface {
	writtenType() byte
	encode(*encoder)
}

// Items are the contents of a collection. They are given by an iterator so that
// they can be written from wherever they are kept.
type Items[T any] struct {
	Len int
	All iter.Seq[T] // yields exactly Len items
}

// ItemsOf returns the Items in a slice.
func ItemsOf[T any](items []T) Items[T] { return Items[T]{len(items), slices.Values(items)} }

type (
	// A String is any bytes.
	String string
	// A List has its elements from head to tail.
	List Items[string]
	// A Set has distinct members, in any order.
	Set Items[string]
	// A Hash has fields with distinct names, in any order.
	Hash Items[Field]
	// A SortedSet has members with distinct names, in any order.
	SortedSet Items[Member]
)

// A Field belongs to a hash, or to an entry of a stream.
type Field struct{ Name, Value string }

// A Member belongs to a sorted set. Its score is never NaN.
type Member struct {
	Name  string
	Score float64
}

var errEmpty = errors.New("empty collection")

func (String) writtenType() byte    { return typeString }
func (List) writtenType() byte      { return typeList }
func (Set) writtenType() byte       { return typeSet }
func (Hash) writtenType() byte      { return typeHash }
func (SortedSet) writtenType() byte { return typeSortedSet }

// Collections are written in their plain encodings, which need no buffer. Redis
// packs the small ones as it loads them.

func (s String) encode(e *encoder) { e.string(string(s)) }
func (l List) encode(e *encoder)   { Items[string](l).encode(e, e.string) }
func (s Set) encode(e *encoder)    { Items[string](s).encode(e, e.string) }

func (h Hash) encode(e *encoder) {
	Items[Field](h).encode(e, func(f Field) {
		e.string(f.Name)
		e.string(f.Value)
	})
}

func (z SortedSet) encode(e *encoder) {
	Items[Member](z).encode(e, func(m Member) {
		e.string(m.Name)
		e.int64(int64(math.Float64bits(m.Score)))
	})
}

func (items Items[T]) encode(e *encoder, write func(T)) {
	if items.Len == 0 {
		e.check(errEmpty)
	}
	e.length(uint64(items.Len))
	items.each(e, write)
}

// each visits the items until e fails. It makes e fail if there are not Len of
// them, since the output could not be read.
func (items Items[T]) each(e *encoder, visit func(T)) {
	n := 0
	if e.err == nil && items.All != nil {
		for item := range items.All {
			n++
			if n > items.Len || e.err != nil {
				break
			}
			visit(item)
		}
	}
	if n != items.Len {
		e.check(fmt.Errorf("collection does not have the %d items that it declares", items.Len))
	}
}
