package isolation

import (
	"math/rand/v2"
	"strings"
	"time"
)

// A feature is a family of commands that a round may use beside the plain ones, MULTI and EVAL.
type feature uint

const (
	watch feature = 1 << iota
	expiry
	clock
	totals
	messages
	scripts
	functions
	plugins
	rights
	// notifications reach those who subscribe to the pattern, in a round with messages.
	notifications
	kills
	// scriptsInMulti is not for Redis while keys expire, since it gives each script a moment of its own.
	scriptsInMulti
	// apart keeps each client mostly to one key, so that others can overtake a slow script.
	apart

	everything = 1<<iota - 1

	// runningTTLs is for Redis, where a time to live counts from the running clock.
	runningTTLs feature = everything + 1
)

// A workload invents the commands of one client in one round.
type workload struct {
	*rand.Rand
	client   int
	features feature
	turns    int // of a script's loop in a millisecond
	victimID string
	made     int
	straying bool // from its own key
}

func (w *workload) has(f feature) bool { return w.features&f == f }

func (w *workload) oneIn(n int) bool { return w.IntN(n) == 0 }

func (w *workload) pick(words ...string) string { return words[w.IntN(len(words))] }

func (w *workload) key() string {
	if w.has(apart) && !w.straying {
		return keys[w.client%len(keys)]
	}
	return w.pick(keys[:]...)
}

// unique returns a number that is new in the round, and far enough from the others for INCR.
func (w *workload) unique() int {
	w.made++
	return (w.made*clients + w.client) * 1000
}

// next returns a worker's next command. An EXEC stands for its whole transaction.
func (w *workload) next() command {
	switch n := w.IntN(10); {
	case w.has(kills) && w.client == victim:
		return w.blindWrite()
	case n < 2:
		return cmd("EXEC").with(w.several(w.queued)...)
	case n < 5:
		return w.script()
	case n < 7:
		return w.change()
	}
	return w.plain()
}

// blindWrite returns a command whose reply is known beforehand, since a kill may drop that.
func (w *workload) blindWrite() command {
	set := cmd("SET %s %d", w.pick(keys[:]...), w.unique())
	if w.oneIn(2) {
		return set
	}
	return cmd("EVAL 0 %s", w.pick(w.key(), "")).with(cmd("SPIN %d", w.turns), set)
}

func (w *workload) several(next func() command) []command {
	body := make([]command, 2+w.IntN(3))
	for i := range body {
		body[i] = next()
	}
	return body
}

func (w *workload) queued() command {
	switch {
	case w.has(scriptsInMulti) && w.oneIn(3):
		return w.script()
	case w.oneIn(8):
		return w.change()
	}
	return w.plain()
}

// script declares keys at random, so it also uses some that it has not declared.
func (w *workload) script() command {
	declared := w.key()
	if !w.has(apart) {
		declared = w.pick(declared, declared, declared+" "+w.key(), strings.Join(keys[:], " "), "")
	}
	body := w.several(w.plain)
	if w.oneIn(8) {
		body = append(body[:len(body)/2], cmd("SPIN %d", w.turns*(1+w.IntN(2))))
		w.straying = true
		body = append(body, w.several(w.plain)...)
		w.straying = false
	}
	switch {
	case w.has(functions) && w.oneIn(2):
		return cmd("FCALL %s", declared).with(body...)
	case w.has(scripts) && !w.oneIn(3):
		return cmd("EVALSHA %d %s", w.IntN(2), declared).with(body...)
	}
	return cmd("EVAL %d %s", w.IntN(2), declared).with(body...)
}

// change returns a command about what lies outside the keyspace, if the round has any.
func (w *workload) change() command {
	switch {
	case w.has(kills) && w.oneIn(6):
		return cmd("CLIENT KILL ID %s", w.victimID)
	case w.has(functions) && w.oneIn(3):
		return cmd("FUNCTION LOAD REPLACE %d", w.unique())
	case w.has(plugins) && w.oneIn(5):
		return cmd("PLUGIN LOAD REPLACE %d", w.unique())
	case w.has(rights) && !isGuest(w.client) && w.oneIn(2):
		return cmd("ACL SETUSER guest %s resetkeys ~a ~{t}* %s", w.pick("+set", "-set"), w.pick("~b", ""))
	case w.has(scripts) && !w.oneIn(3):
		return cmd("SCRIPT %s", w.pick("FLUSH", "FLUSH", "LOAD 0", "LOAD 1", "EXISTS 0 1"))
	}
	return w.plain()
}

// plain returns a command that a script may call too.
func (w *workload) plain() command {
	switch {
	case w.has(clock) && w.oneIn(4):
		return cmd("TIME")
	case w.has(expiry) && w.oneIn(8):
		return w.relativeExpiry()
	case w.has(expiry) && w.oneIn(4):
		// Deadlines are even, so that keys often share one.
		return cmd("SET %s %d PXAT %d %s", w.key(), w.unique(), (time.Now().UnixMilli()+1+w.Int64N(3))&^1, w.pick("GET", "GET", ""))
	case w.has(expiry) && w.oneIn(9):
		return cmd("PTTL %s", w.key())
	case w.has(totals) && w.oneIn(5):
		return cmd("%s", w.pick("DBSIZE", "DBSIZE", "INFO keyspace", "INFO keyspace", "FLUSHDB", "SWAPDB 0 1"))
	case w.has(messages) && w.oneIn(4):
		return cmd("PUBLISH %s %d", w.pick("x", "y"), w.unique())
	case w.has(messages) && w.oneIn(12):
		return cmd("PUBSUB NUMSUB x y")
	case w.has(plugins) && w.oneIn(4):
		return cmd("PLUGIN.SWAP %s %d", w.key(), w.unique())
	}
	switch w.IntN(9) {
	case 0, 1:
		return cmd("SET %s %d %s", w.key(), w.unique(), w.pick("GET", "GET", "NX", ""))
	case 2:
		return cmd("MSET %s %d %s %d", w.key(), w.unique(), w.key(), w.unique())
	case 3:
		return cmd("INCR %s", w.key())
	case 4:
		return cmd("DEL %s", w.key())
	case 5, 6:
		return cmd("MGET %s %s", w.key(), w.key())
	}
	return cmd("GET %s", w.key())
}

func (w *workload) relativeExpiry() command {
	ttl := 1 + w.IntN(3)
	switch {
	case w.oneIn(2):
		return cmd("SET %s %d PX %d GET", w.key(), w.unique(), ttl)
	case w.has(runningTTLs) || w.oneIn(4):
		// Redis reads the clock twice, and would delete the key if a short time passed in between.
		return cmd("PEXPIRE %s 100000", w.key())
	default:
		return cmd("PEXPIRE %s %d", w.key(), ttl)
	}
}

// subscription returns a subscriber's next command.
func (w *workload) subscription() command {
	return subscription(w.pick("SUBSCRIBE", "UNSUBSCRIBE"), w.pick(topics[:]...))
}

func subscription(verb, topic string) command {
	if topic == "*" {
		verb = "P" + verb
	}
	return cmd("%s %s", verb, topic)
}
