//go:build long

package cluster_test

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/moonsett/moonsett/test/testbed"
)

// An operation is something done to one object. Its outcome is a reply, or unknown.
type operation struct {
	object, verb string
	a, b         int64
}

var unknown = testbed.Reply{Type: '?'}

// The state of any kind of object: a register's or counter's value in x, two accounts in
// x and y, or a lock's holder and latest token.
type state struct {
	x, y int64
	// blind is set while the holder has yet to learn its token.
	blind bool
}

const (
	swapScript     = "if (redis.call('get', KEYS[1]) or '0') ~= ARGV[1] then return 0 end redis.call('set', KEYS[1], ARGV[2]) return 1"
	transferScript = "redis.call('decrby', KEYS[1], ARGV[1]) return redis.call('incrby', KEYS[2], ARGV[1])"
)

func (o operation) command() []string {
	key := o.object
	a := fmt.Sprint(o.a)
	b := fmt.Sprint(o.b)
	return map[string][]string{
		"read":     {"GET", key},
		"write":    {"SET", key, a},
		"swap":     {"EVAL", swapScript, "1", key, a, b},
		"count":    {"INCR", key},
		"transfer": {"EVAL", transferScript, "2", key + "x", key + "y", a},
		"audit":    {"MGET", key + "x", key + "y"},
		"acquire":  {"LOCK.ACQUIRE", key, a, "3600000"}, // so long that it never expires, as a hold may
		"release":  {"LOCK.RELEASE", key, a},
	}[o.verb]
}

// step is what one correct server would do.
func step(s state, o operation, reply testbed.Reply) (possible bool, next state) {
	is := func(want int64) bool { return reply.Type == unknown.Type || reply.Int() == want }
	switch o.verb {
	case "write":
		return true, state{x: o.a}
	case "swap":
		if s.x == o.a {
			return is(1), state{x: o.b}
		}
		return is(0), s
	case "count":
		return is(s.x + 1), state{x: s.x + 1}
	case "transfer":
		return is(s.y + o.a), state{x: s.x - o.a, y: s.y + o.a}
	case "audit":
		return reply.Items[0].Int() == s.x && reply.Items[1].Int() == s.y, s
	case "acquire":
		return acquire(s, o.a, reply)
	case "release":
		if s.x == o.a {
			return is(1), state{y: s.y}
		}
		return is(0), s
	}
	return is(s.x), s
}

// acquire checks that a lock has one holder, and that its tokens rise.
func acquire(s state, owner int64, reply testbed.Reply) (possible bool, next state) {
	switch {
	case s.x != 0 && s.x != owner:
		return reply.Type == unknown.Type || reply.Null, s
	case reply.Type == unknown.Type:
		return true, state{owner, s.y, s.x == 0 || s.blind}
	case s.x == 0 || s.blind:
		return reply.Int() > s.y, state{x: owner, y: reply.Int()}
	}
	return reply.Int() == s.y, s
}

var model = porcupine.Model{
	Init: func() any { return state{} },
	Step: func(s, input, output any) (bool, any) {
		return step(s.(state), input.(operation), output.(testbed.Reply))
	},
}

// A history is all that the clients of a fault test have done.
type history struct {
	began time.Time

	mu       sync.Mutex
	byObject map[string][]porcupine.Operation
	holds    map[string][]hold
	answered int
	unknown  int
}

func newHistory() *history {
	return &history{began: time.Now(), byObject: map[string][]porcupine.Operation{}, holds: map[string][]hold{}}
}

func (h *history) now() int64 { return int64(time.Since(h.began)) }

func (h *history) record(o operation, called int64, reply testbed.Reply) {
	returned := h.now()
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case reply.Type != unknown.Type:
		h.answered++
	case o.verb == "read" || o.verb == "audit":
		return
	default:
		returned = math.MaxInt64 // it may take effect at any later time, or never
		h.unknown++
	}
	h.byObject[o.object] = append(h.byObject[o.object], porcupine.Operation{Input: o, Call: called, Output: reply, Return: returned})
}

func (h *history) answers() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.answered
}

func (h *history) objects() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Sorted(maps.Keys(h.byObject))
}

// violations returns the objects whose history no single server could have had.
func (h *history) violations(t *testing.T) (objects []string) {
	t.Helper()
	for _, object := range h.objects() {
		switch porcupine.CheckOperationsTimeout(model, h.byObject[object], testbed.Patience) {
		case porcupine.Illegal:
			objects = append(objects, object)
		case porcupine.Unknown:
			t.Errorf("the history of %s is too tangled to check", object)
		case porcupine.Ok:
		}
	}
	return objects
}

// describe shows the end of as much of an object's history as makes sense, and what follows.
func (h *history) describe(object string) string {
	all := slices.SortedFunc(slices.Values(h.byObject[object]), func(a, b porcupine.Operation) int { return int(a.Call - b.Call) })
	_, info := porcupine.CheckOperationsVerbose(model, all, testbed.Patience)
	sound := 0
	for _, attempt := range info.PartialLinearizations()[0] {
		sound = max(sound, len(attempt))
	}
	var text strings.Builder
	for _, o := range all[max(sound-15, 0):min(sound+10, len(all))] {
		fmt.Fprintf(&text, "%v to %v: %v: %v\n", time.Duration(o.Call), time.Duration(o.Return), o.Input, o.Output)
	}
	return text.String()
}

// kinds are those of object, each with its own slot, and the verb that shows its state.
var kinds = map[string]string{"{register}": "read", "{counter}": "read", "{accounts}": "audit", "{lock}": "acquire"}

// nextOperation invents one for a client. Objects are replaced with each era, since a checker
// cannot cope with very many unknown outcomes on one.
func nextOperation(random *rand.Rand, client int, era int64) operation {
	name := func(kind string) string { return kind + strconv.FormatInt(era, 10) }
	const values = 5
	return []operation{
		{object: name("{register}"), verb: "read"},
		{object: name("{register}"), verb: "write", a: 1 + random.Int64N(values)},
		{object: name("{register}"), verb: "swap", a: random.Int64N(values), b: 1 + random.Int64N(values)},
		{object: name("{counter}"), verb: "count"},
		{object: name("{counter}"), verb: "read"},
		{object: name("{accounts}"), verb: "transfer", a: 1 + random.Int64N(100)},
		{object: name("{accounts}"), verb: "audit"},
		{object: name("{lock}"), verb: "acquire", a: int64(1 + client)},
		{object: name("{lock}"), verb: "release", a: int64(1 + client)},
	}[random.IntN(9)]
}

func TestTheModelRefusesWhatMustNotHappen(t *testing.T) {
	number := func(n int) testbed.Reply { return testbed.Reply{Type: ':', Text: strconv.Itoa(n)} }
	type event struct {
		operation
		reply testbed.Reply
	}
	first, second := operation{verb: "acquire", a: 1}, operation{verb: "acquire", a: 2}
	for name, events := range map[string][]event{
		"a lost write":         {{operation{verb: "write", a: 1}, number(0)}, {operation{verb: "read"}, number(0)}},
		"a doubled count":      {{operation{verb: "count"}, unknown}, {operation{verb: "read"}, number(2)}},
		"half a transfer":      {{operation{verb: "transfer", a: 5}, unknown}, {operation{verb: "audit"}, testbed.Reply{Items: []testbed.Reply{number(-5), number(0)}}}},
		"two holders":          {{first, number(1)}, {second, number(2)}},
		"a token that repeats": {{first, number(7)}, {operation{verb: "release", a: 1}, number(1)}, {second, number(7)}},
	} {
		h := newHistory()
		for _, e := range events {
			time.Sleep(time.Microsecond) // so that no two overlap
			h.record(e.operation, h.now(), e.reply)
		}
		if h.violations(t) == nil {
			t.Errorf("%s passes", name)
		}
	}
}
