package keyspace

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// A fact is one thing that is true of a stream. A sorted slice of them is its model.
type fact struct {
	about           subject
	group, consumer string
	id              StreamID
	detail          string
}

type subject int

const (
	aboutHistory subject = iota
	aboutEntry
	aboutGroup
	aboutConsumer
	aboutDelivery
)

func (f fact) compare(other fact) int {
	return cmp.Or(cmp.Compare(f.about, other.about), strings.Compare(f.group, other.group),
		strings.Compare(f.consumer, other.consumer), f.id.Compare(other.id))
}

func historyFact(h StreamHistory) fact { return fact{about: aboutHistory, detail: fmt.Sprint(h)} }

func entryFact(id StreamID, fields []string) fact {
	return fact{about: aboutEntry, id: id, detail: strings.Join(fields, "|")}
}

func groupFact(name string, p GroupProgress) fact {
	return fact{about: aboutGroup, group: name, detail: fmt.Sprint(p)}
}

func consumerFact(group, name string, seenAt int64) fact {
	return fact{about: aboutConsumer, group: group, consumer: name, detail: strconv.FormatInt(seenAt, 10)}
}

func deliveryFact(d Delivery) fact {
	return fact{aboutDelivery, d.To.group.Name, d.To.Name, d.ID, fmt.Sprint(d.At, d.Count)}
}

type streamTrial struct{ *trial[fact] }

func newStreamTrial(t *testing.T) streamTrial {
	t.Helper()
	return streamTrial{newTrial(t, func(db DB) (facts []fact) {
		s, _ := db.Stream(trialKey)
		if !s.Exists() {
			return nil
		}
		for e := range s.Range(StreamID{}, MaxStreamID, Front) {
			facts = append(facts, entryFact(e.ID, e.AppendFields(nil)))
		}
		if len(facts) != s.Len() || !slices.IsSortedFunc(facts, fact.compare) {
			t.Fatalf("Len is %d, and the entries are %v", s.Len(), facts)
		}
		for _, g := range s.Groups() {
			facts = append(facts, groupFacts(t, g)...)
		}
		facts = append(facts, historyFact(s.History()))
		slices.SortFunc(facts, fact.compare)
		return facts
	})}
}

func groupFacts(t *testing.T, g *ConsumerGroup) []fact {
	t.Helper()
	facts, owned := []fact{groupFact(g.Name, g.GroupProgress)}, 0
	for _, c := range g.Consumers() {
		facts = append(facts, consumerFact(g.Name, c.Name, c.SeenAt))
		for d := range c.Pending.All() {
			if listed, _ := g.Pending.Get(d.ID); listed != d || d.To != c {
				t.Fatalf("a consumer has %v, and its group %v", d, listed)
			}
			facts = append(facts, deliveryFact(d))
			owned++
		}
	}
	if owned != g.Pending.Len() {
		t.Fatalf("a group has %d deliveries, and its consumers %d", g.Pending.Len(), owned)
	}
	return facts
}

func (tr streamTrial) stream() *Stream {
	s, err := tr.db().Stream(trialKey)
	if err != nil {
		tr.Fatal(err)
	}
	if !s.Exists() {
		s.Create()
		tr.learn(historyFact(StreamHistory{}))
	}
	return &s
}

func (tr streamTrial) learn(f fact) {
	if i, known := slices.BinarySearchFunc(tr.want, f, fact.compare); known {
		tr.want[i] = f
	} else {
		tr.want = slices.Insert(tr.want, i, f)
	}
}

func (tr streamTrial) forget(match func(fact) bool) (forgotten int) {
	before := len(tr.want)
	tr.want = slices.DeleteFunc(tr.want, match)
	return before - len(tr.want)
}

func (tr streamTrial) entryIDs() (ids []StreamID) {
	for _, f := range tr.want {
		if f.about == aboutEntry {
			ids = append(ids, f.id)
		}
	}
	return ids
}

// someID returns an ID near the end, which may well be an entry's.
func (tr streamTrial) someID() StreamID {
	last := tr.stream().History().LastID.Ms
	return StreamID{last - tr.rng.Uint64N(min(last, uint64(len(tr.want)))+1), tr.rng.Uint64N(2)}
}

func (tr streamTrial) add(id StreamID, fields ...string) {
	s := tr.stream()
	h := s.History()
	s.Add(id, fields, 4)
	tr.learn(entryFact(id, fields))
	tr.learn(historyFact(StreamHistory{id, h.MaxDeletedID, h.EntriesAdded + 1}))
}

// someNames has one that is too long for a row's name to keep its order.
var someNames = []string{"", "a", strings.Repeat("b", 600), "c"}

func (tr streamTrial) someName() string { return someNames[tr.rng.IntN(len(someNames))] }

func (tr streamTrial) join(group, name string) *Consumer {
	s, now := tr.stream(), tr.rng.Int64()
	tr.editor.Begin(now)
	if s.Group(group) == nil {
		s.CreateGroup(group, GroupProgress{EntriesRead: UnknownEntriesRead})
		tr.learn(groupFact(group, GroupProgress{EntriesRead: UnknownEntriesRead}))
	}
	g := s.Group(group)
	tr.learn(consumerFact(group, name, now))
	if c := g.Consumer(name); c != nil {
		s.MarkSeen(c)
		return c
	}
	return s.CreateConsumer(g, name)
}

func (tr streamTrial) forgetDelivery(g *ConsumerGroup, id StreamID) bool {
	return tr.forget(func(f fact) bool { return f.about == aboutDelivery && f.group == g.Name && f.id == id }) > 0
}

func (tr streamTrial) deliver(c *Consumer, id StreamID) {
	d := Delivery{id, c, tr.rng.Int64N(100), tr.rng.Uint64N(100)}
	tr.stream().Deliver(d)
	tr.forgetDelivery(c.group, id)
	tr.learn(deliveryFact(d))
}

func (tr streamTrial) change(grow bool) {
	switch n := tr.rng.IntN(16); {
	case grow && n < 8:
		id, _ := tr.stream().History().LastID.Next()
		if tr.rng.IntN(2) == 0 {
			id = StreamID{Ms: id.Ms + 1}
		}
		tr.add(id, "", strconv.Itoa(n), "text", strings.Repeat("x", 20*n))
	case grow && n < 13:
		tr.deliver(tr.join(tr.someName(), tr.someName()), tr.someID())
	case n%2 == 0:
		tr.changeEntries()
	default:
		tr.changeGroup(grow)
	}
}

func (tr streamTrial) changeEntries() {
	s := tr.stream()
	id := tr.someID()
	ids := tr.entryIDs()
	if tr.rng.IntN(2) == 0 {
		h, found := s.History(), tr.forget(func(f fact) bool { return f.about == aboutEntry && f.id == id }) > 0
		if s.Delete(id) != found {
			tr.Fatalf("Delete(%v) = %v", id, !found)
		}
		if found && h.MaxDeletedID.Before(id) {
			tr.learn(historyFact(StreamHistory{h.LastID, id, h.EntriesAdded}))
		}
		return
	}
	tr.checkRange(ids, id, tr.someID())
	excess, approximate := min(tr.rng.IntN(7), len(ids)), tr.rng.IntN(2) == 0
	t := StreamTrim{MaxLen: len(ids) - excess, Approximate: approximate}
	if excess < len(ids) && tr.rng.IntN(2) == 0 {
		t.MaxLen, t.MinID = math.MaxInt, ids[excess]
	}
	removed := s.Trim(t)
	if spared := excess - removed; spared < 0 || spared >= 4 || spared > 0 && !approximate {
		tr.Fatalf("Trim(%+v) removed %d of %d", t, removed, excess)
	}
	tr.forget(func(f fact) bool { return f.about == aboutEntry && slices.Contains(ids[:removed], f.id) })
}

func (tr streamTrial) checkRange(ids []StreamID, first, last StreamID) {
	want := slices.DeleteFunc(slices.Clone(ids), func(id StreamID) bool { return id.Before(first) || last.Before(id) })
	for _, end := range []End{Front, Back} {
		got := slices.Collect(tr.stream().Range(first, last, end))
		if !slices.EqualFunc(got, want, func(e StreamEntry, id StreamID) bool { return e.ID == id }) {
			tr.Fatalf("from %v to %v are %v, want %v", first, last, got, want)
		}
		slices.Reverse(want)
	}
}

func (tr streamTrial) changeGroup(grow bool) {
	s, id := tr.stream(), tr.someID()
	g := s.Group(tr.someName())
	if g == nil {
		return
	}
	switch c, n := g.Consumer(tr.someName()), tr.rng.IntN(8); {
	case n == 0 && !grow:
		s.DeleteGroup(g)
		tr.forget(func(f fact) bool { return f.about >= aboutGroup && f.group == g.Name })
	case n == 1 && c != nil:
		s.DeleteConsumer(c)
		tr.forget(func(f fact) bool { return f.about >= aboutConsumer && f.group == g.Name && f.consumer == c.Name })
	case n == 2:
		p := GroupProgress{id, tr.rng.Int64N(5) - 1}
		s.SetProgress(g, p)
		tr.learn(groupFact(g.Name, p))
	default:
		if got, want := s.Acknowledge(g, id), tr.forgetDelivery(g, id); got != want {
			tr.Fatalf("Acknowledge(%v) = %v", id, got)
		}
	}
}

func TestStreamActsLikeItsModel(t *testing.T) {
	t.Parallel()
	tr := newStreamTrial(t)
	tr.wander(tr.change, 3, 1, 6, 60, 2, 400, 1)
}

func TestStreamHasTheSameNodesAfterAReload(t *testing.T) {
	t.Parallel()
	for _, n := range []uint64{6, 600} { // packed, and spread
		tr := newStreamTrial(t)
		for ms := range n {
			tr.add(StreamID{ms + 1, 0}, "f", "v")
		}
		tr.stream().Trim(StreamTrim{MaxLen: int(n) - 1})
		tr.forget(func(f fact) bool { return f.id.Ms == 1 })
		tr.commit()
		rows := tr.storedForm()
		if spread := tr.stream().data.bucket != 0; spread != (n > 6) {
			t.Errorf("with %d entries, spread is %v", n, spread)
		}
		tr.checkReload()
		if !slices.Equal(tr.storedForm(), rows) {
			t.Errorf("%d entries have other rows after a reload", n)
		}
		if removed := tr.stream().Trim(StreamTrim{MaxLen: int(n) - 5, Approximate: true}); removed != 3 {
			t.Errorf("the first node of %d entries held %d, want 3", n, removed)
		}
	}
}

func TestChangeToALargeStreamWritesFewRows(t *testing.T) {
	t.Parallel()
	tr := newStreamTrial(t)
	long := strings.Repeat("n", 1<<20)
	c, other := tr.join(long, long), tr.join(long, "other")
	for ms := range uint64(1000) {
		tr.add(StreamID{ms + 1, 0}, "f", "v")
		tr.stream().Deliver(Delivery{ID: StreamID{ms + 1, 0}, To: c})
	}
	s := tr.stream()
	for what, change := range map[string]func(){
		"a new entry":        func() { s.Add(StreamID{2000, 0}, []string{"f", "v"}, 4) },
		"a deletion":         func() { s.Delete(StreamID{500, 0}) },
		"a trim":             func() { s.Trim(StreamTrim{MaxLen: s.Len() - 1}) },
		"a claim":            func() { s.Deliver(Delivery{ID: StreamID{600, 0}, To: other}) },
		"an acknowledgement": func() { s.Acknowledge(c.group, StreamID{700, 0}) },
	} {
		tr.commit()
		change()
		if written := tr.commit(); written == 0 || written > 3*maxRowSize {
			t.Errorf("%s wrote %d bytes, want a row or two", what, written)
		}
	}
}

func TestBuiltStreamEqualsOneThatGrew(t *testing.T) {
	t.Parallel()
	tr := newStreamTrial(t)
	b := newStreamBuilder(4)
	for ms := range uint64(30) {
		tr.add(StreamID{ms + 1, 0}, "f", "v")
		b.addEntry(StreamID{ms + 1, 0}, []string{"f", "v"})
	}
	c := tr.join("g", "c")
	tr.deliver(c, StreamID{7, 0})
	d, _ := c.Pending.Get(StreamID{7, 0})
	d.To = b.addConsumer(b.addGroup("g", c.group.GroupProgress), "c", c.SeenAt)
	b.addDelivery(d)

	rows := tr.storedForm()
	b.data.state.StreamHistory = tr.stream().History()
	tr.db().ref(trialKey).put(entry{coll: b.data})
	tr.checkReload()
	if !slices.Equal(tr.storedForm(), rows) {
		t.Error("the built stream has other rows")
	}
}

func TestStreamRefusesMalformedRows(t *testing.T) {
	t.Parallel()
	entry, orphan := entryRowName(StreamID{5, 0}), new(ConsumerGroup).newConsumer("c", 1, 0)
	for _, row := range [][2]string{
		{"", ""},
		{"e1", "\x00\x00\x01f\x01v"},
		{entry, "\x00\x00"},
		{entry, "\x00\x00\x01f"},
		{entry, "\x00\x00\x01f\x09v"},
		{entry, "\x00\x01\x01f\x01v"},
		{orphan.group.rowName(), "\x00"},
		{orphan.rowName(), orphan.rowValue()},
		{Delivery{To: orphan}.rowName(), "\x00\x00"},
		{stateRowName, "\x00\x00\x00"},
	} {
		if newStreamData().load(row[0], row[1]) == nil {
			t.Errorf("the row %q was taken", row)
		}
	}
}
