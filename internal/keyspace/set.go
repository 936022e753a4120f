package keyspace

import (
	"iter"
	"slices"
	"strconv"

	"github.com/moonsett/moonsett/internal/resp"
)

// A Set is a key that holds a set, or nothing.
type Set struct{ handle[*setData] }

// Set returns the set at key, or ErrWrongType.
func (db DB) Set(key string) (s Set, err error) {
	err = s.open(db, key)
	return s, err
}

// StoreSet makes key hold a set of distinct members, whatever it held. If there
// are none, it deletes key.
func (db DB) StoreSet(key string, members []string) {
	if len(members) == 0 {
		db.Delete(key)
		return
	}
	d := new(setData)
	for _, member := range members {
		d.fill(member)
	}
	db.ref(key).put(entry{coll: d})
}

// Len returns the number of members.
func (s *Set) Len() int {
	if s.data == nil {
		return 0
	}
	return s.data.members.len()
}

// Has reports whether member is in the set.
func (s *Set) Has(member string) bool { return s.data != nil && s.data.members.find(member) >= 0 }

// At returns the member at a position below Len.
func (s *Set) At(i int) string { return s.data.members.items[i].key }

// Members returns all members, as SortIntegers leaves them.
func (s *Set) Members() []string {
	members := make([]string, s.Len())
	for i := range members {
		members[i] = s.At(i)
	}
	SortIntegers(members)
	return members
}

// Scan visits about count members, starting at cursor, and returns the next cursor, which is zero
// at the end. visit must not change the set.
func (s *Set) Scan(cursor uint64, count int, visit func(member string)) (next uint64) {
	if s.data != nil && !s.data.fewIntegers() {
		return scanElements(&s.data.members, cursor, count, func(member string, _ struct{}) { visit(member) })
	}
	for _, member := range s.Members() {
		visit(member)
	}
	return 0
}

// Add adds a member, and reports whether it is new.
func (s *Set) Add(member string) bool {
	if s.Has(member) {
		return false
	}
	if s.data == nil {
		s.create(new(setData))
	}
	members := &s.data.members
	members.add(member, struct{}{})
	s.putElement(s.data, member, "")
	s.changed(s.data, memberOverhead+len(member), func() { members.remove(members.find(member)) })
	return true
}

// Remove removes a member, and reports whether it was there.
func (s *Set) Remove(member string) bool {
	if s.data == nil {
		return false
	}
	at := s.data.members.find(member)
	if at < 0 {
		return false
	}
	s.deleteElement(s.data, member)
	s.changed(s.data, -memberOverhead-len(member), removeElement(&s.data.members, at))
	if s.Len() == 0 {
		s.emptied()
	}
	return true
}

// maxSortedIntegers is the size up to which a set of integers is shown in order.
// Programs have come to rely on that, because Redis keeps such a set sorted.
const maxSortedIntegers = 512

// SortIntegers sorts the members of a set, if they are few and all integers.
func SortIntegers(members []string) {
	if len(members) > maxSortedIntegers {
		return
	}
	var numbers []int64
	for _, member := range members {
		n, ok := resp.ParseInt(member)
		if !ok {
			return
		}
		numbers = append(numbers, n)
	}
	slices.Sort(numbers)
	for i, n := range numbers {
		members[i] = strconv.FormatInt(n, 10)
	}
}

// setData is a set. Its rows are named by its members, and have no values.
type setData struct {
	header
	members table[struct{}]
}

const memberOverhead = 32

func (d *setData) fewIntegers() bool {
	return d.members.len() <= maxSortedIntegers && !slices.ContainsFunc(d.members.items, func(it item[struct{}]) bool {
		_, ok := resp.ParseInt(it.key)
		return !ok
	})
}

// fill adds a new member to a set that no key holds yet.
func (d *setData) fill(member string) {
	d.members.add(member, struct{}{})
	d.bytes += int64(memberOverhead + len(member))
}

func (*setData) encoding() encoding { return encodingSet }
func (d *setData) packable() bool   { return d.fitsPacked(d.members.len(), memberOverhead) }

func (d *setData) rows() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for _, it := range d.members.items {
			if !yield(it.key, "") {
				return
			}
		}
	}
}

func (d *setData) load(member, _ string) error {
	d.fill(member)
	return nil
}

func (d *setData) clone() collection {
	return &setData{header: header{bytes: d.bytes}, members: d.members.clone()}
}
