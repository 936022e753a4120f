package differential_test

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// A looseness reports whether two replies that differ are both right.
type looseness func(a, b testbed.Reply) bool

// loosenesses are all the ways in which two servers may differ, apart from the
// order of what Reply.Sorted sorts.
var loosenesses = map[string]looseness{
	// The servers read their clocks at different moments.
	"seconds-left":      near(time.Second, false),
	"milliseconds-left": near(time.Millisecond, false),
	"unix-seconds":      near(time.Second, true),
	"unix-milliseconds": near(time.Millisecond, true),
	// They pick different elements, but as many.
	"picks": sameShape,
	// They pick everything, in different orders.
	"order": func(a, b testbed.Reply) bool { return a.Sorted("KEYS").String() == b.Sorted("KEYS").String() },
	// Redis's own encodings differ on the sign of zero, and on when to use an exponent.
	"scores": sameScores,
}

// Times from farFuture on were given as Unix times, and owe nothing to a clock.
var farFuture = time.Unix(4e9, 0).Sub(time.Unix(0, 0))

func near(unit time.Duration, unix bool) looseness {
	return func(a, b testbed.Reply) bool {
		lo, hi := min(a.Int(), b.Int()), max(a.Int(), b.Int())
		return lo > 0 && hi-lo <= int64(testbed.Patience/unit) && (!unix || hi < int64(farFuture/unit))
	}
}

func sameShape(a, b testbed.Reply) bool {
	return a.Type == b.Type && a.Null == b.Null && (a.Type != '-' || a.Text == b.Text) && slices.EqualFunc(a.Items, b.Items, sameShape)
}

func sameScores(a, b testbed.Reply) bool {
	x, errA := strconv.ParseFloat(a.Text, 64)
	y, errB := strconv.ParseFloat(b.Text, 64)
	respelled := errA == nil && errB == nil && x == y && (x == 0 || math.Abs(x) >= 1e17)
	return a.Type == b.Type && a.Null == b.Null && (a.Text == b.Text || respelled) && slices.EqualFunc(a.Items, b.Items, sameScores)
}

// agree reports whether two servers' replies to a command are the same, or
// differ only as the grammar allows.
func (g *grammar) agree(name string, a, b testbed.Reply) bool {
	return identical(name, a, b) || g.loose[name] != nil && g.loose[name](a.Sorted(name), b.Sorted(name))
}

func identical(name string, a, b testbed.Reply) bool {
	return a.Sorted(name).String() == b.Sorted(name).String()
}

func (g *grammar) expectReplies(t *testing.T, steps []step, got, want []testbed.Reply) {
	t.Helper()
	if len(got) != len(want) {
		t.Fatalf("got %d replies, want %d", len(got), len(want))
	}
	for i, s := range steps {
		if name := s.args[0]; !g.agree(name, got[i], want[i]) {
			t.Fatalf("%.40q\n%s", s.args, difference(got[i].Sorted(name), want[i].Sorted(name)))
		}
	}
}

// difference shows two replies from shortly before they part.
func difference(got, want testbed.Reply) string {
	a := got.String()
	b := want.String()
	same := 0
	for same < min(len(a), len(b)) && a[same] == b[same] {
		same++
	}
	from := max(same-100, 0)
	return fmt.Sprintf(" got %.300s\nwant %.300s", a[from:], b[from:])
}

// A dump is all of a server's data, as the replies to the commands that read it.
type dump map[reading]testbed.Reply

type reading struct {
	db        int
	key, name string
	args      string
}

// dump reads everything. It changes the client's database.
func (g *grammar) dump(t *testing.T, c *testbed.Client) dump {
	t.Helper()
	d := dump{}
	for db := range databases {
		c.Expect("+OK", "SELECT", strconv.Itoa(db))
		// SCAN also removes expired keys, which DBSIZE would count.
		keys := c.Do("SCAN", "0", "COUNT", "1000000").Items[1].Strings()
		c.Expect(":"+strconv.Itoa(len(keys)), "DBSIZE")
		var types, reads []step
		var readings []reading
		for _, key := range keys {
			types = append(types, command("TYPE", key))
		}
		for i, keyType := range pipeline(c, types) {
			readers := g.readers[keyType.Text]
			if readers == nil {
				t.Fatalf("no @read line for the type %s of %.40q", keyType, keys[i])
			}
			for _, reader := range append([][]string{{"PEXPIRETIME", "KEY"}}, readers...) {
				args := slices.Clone(reader)
				args[slices.Index(args, "KEY")] = keys[i]
				reads = append(reads, command(args...))
				readings = append(readings, reading{db, keys[i], args[0], strings.Join(reader[1:], " ")})
			}
		}
		for i, reply := range pipeline(c, reads) {
			d[readings[i]] = reply
			if reply.Type == '-' {
				t.Fatalf("%.40q: %s", reads[i].args, reply)
			}
		}
	}
	return d
}

func (d dump) expect(t *testing.T, when string, want dump, same func(name string, a, b testbed.Reply) bool) {
	t.Helper()
	both := maps.Clone(d)
	maps.Copy(both, want)
	for r := range both {
		if !same(r.name, d[r], want[r]) {
			t.Fatalf("%s, in database %d: %s %.40q\n%s", when, r.db, r.name, r.key, difference(d[r].Sorted(r.name), want[r].Sorted(r.name)))
		}
	}
}
