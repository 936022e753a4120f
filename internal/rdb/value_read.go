package rdb

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strconv"
)

// A node of a quicklist is one large element, or a listpack.
const (
	nodePlain  = 1
	nodePacked = 2
)

// A score in text starts with its length, or is one of these.
const (
	scoreNaN      = 253
	scorePlusInf  = 254
	scoreMinusInf = 255
)

// value reads a value of the given type. The result is of use only if d has not
// failed.
func (d *decoder) value(typ byte) Value {
	switch typ {
	case typeString:
		return String(d.string())

	case typeList:
		return d.list(counted(d, d.string))
	case typeListZiplist:
		return d.list(d.ziplist())
	case typeListQuicklist:
		return d.list(slices.Concat(counted(d, d.ziplist)...))
	case typeListQuicklist2:
		return d.list(slices.Concat(counted(d, d.quicklistNode)...))

	case typeSet:
		return d.set(counted(d, d.string))
	case typeSetIntset:
		return d.set(d.packed("intset", (*pack).intset))
	case typeSetListpack:
		return d.set(d.listpack())

	case typeHash:
		return d.hash(counted(d, func() Field { return Field{d.string(), d.string()} }))
	case typeHashZipmap:
		return d.hash(d.fields(d.packed("zipmap", (*pack).zipmap)))
	case typeHashZiplist:
		return d.hash(d.fields(d.ziplist()))
	case typeHashListpack:
		return d.hash(d.fields(d.listpack()))

	case typeSortedSetText:
		return d.sortedSet(counted(d, func() Member { return Member{d.string(), d.textScore()} }))
	case typeSortedSet:
		return d.sortedSet(counted(d, func() Member { return Member{d.string(), d.binaryScore()} }))
	case typeSortedSetZiplist:
		return d.sortedSet(d.members(d.ziplist()))
	case typeSortedSetListpack:
		return d.sortedSet(d.members(d.listpack()))

	case typeStream1, typeStream2, typeStream3:
		return d.stream(typ)

	case typeDraftModule, typeModule:
		d.refuseModule()
	default:
		d.failf("unknown value type %d", typ)
	}
	return nil
}

// refuseModule reads the id of a module's type, whose first 54 bits spell its name.
func (d *decoder) refuseModule() {
	id := binary.BigEndian.AppendUint64(nil, d.length())
	d.failf("data of the Redis module type %.9s: modules are not supported", base64.RawURLEncoding.EncodeToString(id))
}

func (d *decoder) list(elements []string) List { return List(filled(d, elements)) }

func (d *decoder) set(members []string) Set {
	d.check(distinct("member", members, func(m string) string { return m }))
	return Set(filled(d, members))
}

func (d *decoder) hash(fields []Field) Hash {
	d.check(distinct("field", fields, func(f Field) string { return f.Name }))
	return Hash(filled(d, fields))
}

func (d *decoder) sortedSet(members []Member) SortedSet {
	if slices.ContainsFunc(members, func(m Member) bool { return math.IsNaN(m.Score) }) {
		d.failf("score is NaN")
	}
	d.check(distinct("member", members, func(m Member) string { return m.Name }))
	return SortedSet(filled(d, members))
}

func filled[T any](d *decoder, items []T) Items[T] {
	if len(items) == 0 {
		d.check(errEmpty)
	}
	return ItemsOf(items)
}

func distinct[T any](what string, items []T, name func(T) string) error {
	seen := make(map[string]struct{}, len(items))
	for i, item := range items {
		seen[name(item)] = struct{}{}
		if len(seen) == i {
			return fmt.Errorf("duplicate %s %.64q", what, name(item))
		}
	}
	return nil
}

func (d *decoder) quicklistNode() []string {
	switch container := d.length(); container {
	case nodePlain:
		return []string{d.string()}
	case nodePacked:
		return d.listpack()
	default:
		d.failf("unknown quicklist container %d", container)
		return nil
	}
}

// fields pairs names with the values that follow them.
func (d *decoder) fields(elements []string) []Field {
	if len(elements)%2 != 0 {
		d.failf("odd number of elements where pairs are due")
	}
	fields := make([]Field, len(elements)/2)
	for i := range fields {
		fields[i] = Field{elements[2*i], elements[2*i+1]}
	}
	return fields
}

// members pairs names with the scores that follow them.
func (d *decoder) members(elements []string) []Member {
	members := make([]Member, len(elements)/2)
	for i, f := range d.fields(elements) {
		members[i] = Member{f.Name, d.parseScore(f.Value)}
	}
	return members
}

func (d *decoder) binaryScore() float64 { return math.Float64frombits(uint64(d.int(8))) }

func (d *decoder) textScore() float64 {
	switch size := d.byte(); size {
	case scoreNaN:
		return math.NaN()
	case scorePlusInf:
		return math.Inf(1)
	case scoreMinusInf:
		return math.Inf(-1)
	default:
		return d.parseScore(string(d.take(uint64(size))))
	}
}

func (d *decoder) parseScore(text string) float64 {
	score, err := strconv.ParseFloat(text, 64)
	if err != nil {
		d.failf("score %.64q is not a number", text)
	}
	return score
}
