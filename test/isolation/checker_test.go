package isolation

import (
	"errors"
	"strconv"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// reply makes one of a number, a string, nil or a list. Strings that begin with + or - are statuses and errors.
func reply(value any) testbed.Reply {
	switch v := value.(type) {
	case int:
		return testbed.Reply{Type: ':', Text: strconv.Itoa(v)}
	case string:
		if v[0] == '+' || v[0] == '-' {
			return testbed.Reply{Type: v[0], Text: v[1:]}
		}
		return testbed.Reply{Type: '$', Text: v}
	case list:
		r := testbed.Reply{Type: '*', Null: v == nil}
		for _, item := range v {
			r.Items = append(r.Items, reply(item))
		}
		return r
	}
	return testbed.Reply{Type: '$', Null: true}
}

type list []any

// op makes an operation that lasts from one millisecond to another. Its lines are a command and its body.
func op(client int, from, to int64, answer any, lines ...string) operation {
	o := operation{command: cmd("%s", lines[0]), client: client, sent: from * 1000, replied: to * 1000, reply: reply(answer)}
	for _, line := range lines[1:] {
		o.body = append(o.body, cmd("%s", line))
	}
	return o
}

func lost(o operation) operation {
	o.lost = true
	return o
}

func historyOf(operations ...operation) *history {
	var h history
	for _, o := range operations {
		h.add(&o)
	}
	return &h
}

// Each history passes with the right reply to its last operation, and fails with the wrong one.
func TestTheCheckerRefusesWhatOneThreadCannotGive(t *testing.T) {
	const guest, ok = workers - 1, "+OK"
	at := func(ms int) list { return list{"0", strconv.Itoa(ms * 1000)} }
	for name, c := range map[string]struct {
		operations []operation
		wrong      any
	}{
		"a stale read":  {[]operation{op(0, 1, 2, ok, "SET a 1"), op(1, 3, 4, "1", "GET a")}, nil},
		"a lost update": {[]operation{op(0, 1, 9, 1, "INCR a"), op(1, 1, 9, 2, "INCR a")}, 1},
		"half a transaction": {[]operation{
			op(0, 1, 9, list{ok, ok}, "EXEC", "SET a 1", "SET b 2"),
			op(1, 1, 9, list{"1", "2"}, "MGET a b"),
		}, list{"1", nil}},
		"a broken WATCH that holds": {[]operation{
			op(0, 1, 2, ok, "WATCH a"),
			op(1, 3, 4, ok, "SET a 1"),
			op(0, 5, 6, list(nil), "EXEC", "INCR b"),
		}, list{1}},
		"an early expiry":                  {[]operation{op(0, 1, 2, ok, "SET a 1 PXAT 5"), op(1, 3, 5, "1", "GET a")}, nil},
		"a late expiry":                    {[]operation{op(0, 1, 2, ok, "SET a 1 PXAT 5"), op(1, 6, 7, nil, "GET a")}, "1"},
		"a time to live that is too long":  {[]operation{op(0, 1, 3, ok, "SET a 1 PX 5"), op(1, 9, 10, nil, "GET a")}, "1"},
		"a time to live that is too short": {[]operation{op(0, 1, 3, ok, "SET a 1 PX 5"), op(1, 4, 6, "1", "GET a")}, nil},
		"a time to live that counts from after the moment": {[]operation{
			op(0, 1, 2, ok, "SET a 1"),
			op(0, 3, 9, list{0, at(3), 1}, "EVAL 0 a", "TIME", "PEXPIRE a 20"),
			op(1, 10, 10, 13, "PTTL a"),
		}, 18},
		"a deadline that moves": {[]operation{
			op(0, 1, 9, ok, "SET a 1 PX 20"),
			op(1, 10, 10, 15, "PTTL a"),
			op(1, 12, 12, 13, "PTTL a"),
		}, 15},
		"a write after its kill": {[]operation{
			op(0, 2, 3, 1, "CLIENT KILL ID 1"),
			op(0, 4, 5, nil, "GET a"),
			lost(op(victim, 1, 9, ok, "SET a 1")),
			op(0, 10, 11, nil, "GET a"),
		}, "1"},
		"two moments": {[]operation{
			op(0, 1, 2, list{ok, ok}, "EXEC", "SET a 1 PXAT 5", "SET b 2 PXAT 5"),
			op(1, 3, 9, list{0, "2", "1"}, "EVAL 0 a", "GET b", "GET a"),
		}, list{0, nil, "1"}},
		"a clock that runs backward": {[]operation{
			op(0, 1, 9, list{0, at(5), ok}, "EVAL 0 b", "TIME", "SET b 1"),
			op(1, 1, 9, list{0, at(6), "1"}, "EVAL 0 a", "TIME", "GET b"),
		}, list{0, at(4), "1"}},
		"a key that is counted again": {[]operation{
			op(0, 1, 2, ok, "SET a 1 PXAT 3"),
			op(0, 5, 6, 1, "DBSIZE"),
			op(0, 7, 8, 0, "DBSIZE"),
			op(0, 9, 10, 0, "DBSIZE"),
		}, 1},
		"a count inside a transaction": {[]operation{
			op(0, 1, 2, ok, "SET a 1"),
			op(0, 3, 9, list{ok, ok}, "EXEC", "FLUSHDB", "SET b 2"),
			op(1, 3, 9, 1, "DBSIZE"),
		}, 0},
		"a flush between two scripts": {[]operation{
			op(0, 1, 2, sha("0"), "SCRIPT LOAD 0"),
			op(0, 3, 9, ok, "SCRIPT FLUSH"),
			op(1, 3, 9, list{list{0}, list{0}}, "EXEC", "EVALSHA 0", "EVALSHA 0"),
		}, list{list{0}, "-NOSCRIPT No matching script. Please use EVAL."}},
		"an old library with new data": {[]operation{
			op(0, 2, 3, "library", "FUNCTION LOAD REPLACE 7"),
			op(0, 4, 5, ok, "SET b 1"),
			op(1, 1, 9, list{7, "1"}, "FCALL a", "GET b"),
		}, list{0, "1"}},
		"two versions of a plugin": {[]operation{
			op(0, 1, 9, "plugin", "PLUGIN LOAD REPLACE 7"),
			op(1, 1, 9, list{list{0, nil}, list{0, "1"}}, "EXEC", "PLUGIN.SWAP a 1", "PLUGIN.SWAP a 2"),
		}, list{list{0, nil}, list{7, "1"}}},
		"a write after its revocation": {[]operation{
			op(0, 2, 3, ok, "ACL SETUSER guest -set ~b"),
			op(0, 4, 5, ok, "SET a 1"),
			op(guest, 1, 9, commandRefusal.plain, "SET a 2 GET"),
		}, "1"},
		"a count of one who has left": {[]operation{
			op(workers, 1, 2, list{"subscribe", "x", 1}, "SUBSCRIBE x"),
			op(workers, 4, 5, list{"unsubscribe", "x", 0}, "UNSUBSCRIBE x"),
			op(0, 3, 9, 0, "PUBLISH x 1"),
		}, 1},
	} {
		if err := check(historyOf(c.operations...)); err != nil {
			t.Errorf("without %s: %v", name, err)
		}
		c.operations[len(c.operations)-1].reply = reply(c.wrong)
		if err := check(historyOf(c.operations...)); !errors.Is(err, errNoOrder) {
			t.Errorf("%s gives %v", name, err)
		}
	}
}

func TestTheCheckerWantsMessagesTogetherAndInTime(t *testing.T) {
	for name, c := range map[string]struct {
		before, after []string // the confirmation of UNSUBSCRIBE
		want          error
	}{
		"in order":    {[]string{"x:3", "x:1", "x:2"}, nil, nil},
		"interleaved": {[]string{"x:1", "x:3", "x:2"}, nil, errNoOrder},
		"doubled":     {[]string{"x:1", "x:2", "x:3", "x:3"}, nil, errNoOrder},
		"late":        {[]string{"x:1", "x:2"}, []string{"x:3"}, errNoOrder},
	} {
		h := historyOf(
			op(workers, 1, 2, list{"subscribe", "x", 1}, "SUBSCRIBE x"),
			op(0, 3, 9, list{1, 1}, "EXEC", "PUBLISH x 1", "PUBLISH x 2"),
			op(1, 3, 9, 1, "PUBLISH x 3"),
		)
		leave := op(workers, 3, 9, list{"unsubscribe", "x", 0}, "UNSUBSCRIBE x")
		h[workers].messages = c.before
		h.add(&leave)
		h[workers].messages = append(h[workers].messages, c.after...)
		if err := check(h); !errors.Is(err, c.want) {
			t.Errorf("messages that are %s give %v", name, err)
		}
	}
}

func TestTheCheckerWantsNotificationsInTheOrderOfTheWrites(t *testing.T) {
	const set, incr = "*__keyspace@0__:a:set", "*__keyspace@0__:a:incrby"
	for name, c := range map[string]struct {
		got  []string
		want error
	}{
		"in order": {[]string{set, incr}, nil},
		"reversed": {[]string{incr, set}, errNoOrder},
		"missing":  {[]string{set}, errNoOrder},
	} {
		first, second := op(0, 3, 9, "+OK", "SET a 5"), op(1, 3, 9, 6, "INCR a")
		first.features, second.features = notifications, notifications
		h := historyOf(op(workers, 1, 2, list{"psubscribe", "*", 1}, "PSUBSCRIBE *"), first, second)
		h[workers].messages = c.got
		if err := check(h); !errors.Is(err, c.want) {
			t.Errorf("notifications that are %s give %v", name, err)
		}
	}
}

func TestTheCheckerLetsARefusedExecOverlapAWriteToItsKeys(t *testing.T) {
	exec := op(1, 6, 7, "-EXECABORT Transaction discarded because of previous errors.", "EXEC")
	exec.doomed = true
	h := historyOf(
		op(0, 1, 2, "+OK", "SET a 1 PXAT 4"),
		op(1, 1, 2, "+OK", "WATCH a"),
		op(0, 3, 9, list{0, list{"0", "8000"}, "1"}, "EVAL 0 a", "TIME", "SET a 2 GET"),
		exec,
	)
	if err := check(h); err != nil {
		t.Error(err)
	}
}
