package isolation

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/test/testbed"
)

// The first clients are workers, and the others only subscribe.
const (
	workers = 8
	clients = workers + 2
	victim  = 4 // the worker that others kill
)

// databaseOf returns the database that a client has selected.
func databaseOf(client int) int {
	if client == 3 {
		return 1
	}
	return 0
}

// isGuest reports whether a client is logged in as the user whose rights change.
func isGuest(client int) bool { return client >= workers-3 && client < workers }

// An operation is a request and its reply. Times are Unix microseconds, as TIME gives them.
type operation struct {
	command
	client        int
	sent, replied int64
	reply         testbed.Reply
	queued        bool // it was sent inside MULTI
	doomed        bool // it is an EXEC, and one of its commands was refused when queued
	lost          bool // its client was hung up on, and reply is what it would have got
	features      feature
	heard         int // how many messages its client had got before the reply
}

// inert reports whether o changes nothing, wherever it comes in the order.
func (o *operation) inert() bool {
	return o.queued || o.verb() == "PUBSUB" || o.reply.Type == '-' && o.verb() != "EXEC"
}

// A history is what each client has done in a round, and the messages that it got.
type history [clients]struct {
	operations []*operation
	messages   []string
}

func (h *history) add(o *operation) {
	own := &h[o.client]
	o.heard = len(own.messages)
	own.operations = append(own.operations, o)
}

// addLost adds a blind write that got no reply, and the hang-up, which a kill must explain.
func (h *history) addLost(o operation) {
	hangUp := o
	hangUp.command = cmd("HANGUP")
	o.lost, o.reply = true, reply("+OK")
	if o.verb() == "EVAL" {
		o.reply = reply(list{0, 0, "+OK"})
	}
	h.add(&o)
	h.add(&hangUp)
}

// describe lists a history that has no explanation: the longest order that fits, and then
// the other operations, of which none can come next.
func (h *history) describe(longest []*operation) string {
	var rest []*operation
	var text strings.Builder
	for client, own := range h {
		rest = append(rest, own.operations...)
		if own.messages != nil {
			fmt.Fprintf(&text, "client %d got %s\n", client, strings.Join(own.messages, " "))
		}
	}
	slices.SortFunc(rest, func(a, b *operation) int { return cmp.Compare(a.sent, b.sent) })
	rest = slices.DeleteFunc(rest, func(o *operation) bool { return slices.Contains(longest, o) })
	for _, o := range longest {
		fmt.Fprintln(&text, o)
	}
	text.WriteString("The order above is the longest that fits. None of these can follow it:\n")
	for _, o := range rest {
		fmt.Fprintln(&text, o)
	}
	return text.String()
}

// String shows times as milliseconds, of which the last digits are enough to compare with a PXAT.
func (o *operation) String() string {
	ms := func(micros int64) float64 { return float64(micros%1e8) / 1000 }
	who := fmt.Sprintf("client %d, db %d", o.client, databaseOf(o.client))
	switch {
	case isGuest(o.client):
		who += ", guest"
	case o.lost:
		who += ", reply lost"
	case o.client >= workers:
		who += fmt.Sprintf(", after %d messages", o.heard)
	}
	return fmt.Sprintf("%.3f to %.3f, %s: %v → %v", ms(o.sent), ms(o.replied), who, o.command, o.reply)
}
