package server

import (
	"bytes"
	"errors"
	"slices"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// With replication-ack sync, a reply waits until the replicas hold all that it may show. If
// they never do, nobody knows what becomes of a write, and its connection is closed. But a
// request that has changed nothing can be told so, and need fail only if it has seen such a write.

// reads is what a connection needs for that.
type reads struct {
	// before is what its Tx had seen when the present request came, and selection what it had chosen.
	before    store.Seq
	selection selection
	request   requestReads
	// waiting holds the replies that are yet to be confirmed, in order. Tx.Seen leaves them out.
	waiting []unconfirmedReply
}

// requestReads is what is known of the present request.
type requestReads struct {
	// wrote is set if it may have had an effect that a failover can undo, or that rests on data.
	// Otherwise, reading is what it saw. blind is set if its reply shows none of that.
	wrote   bool
	blind   bool
	reading txn.Reading
	// seen is what has been taken out of Tx.Seen, for the sake of earlier replies.
	seen store.Seq
	// blocked is set if it has waited for keys.
	blocked *blockedRoute
}

// A selection is what a transaction that only reads may change of its session.
type selection struct {
	db       int
	readOnly bool
}

func (c *conn) selection() selection { return selection{c.session.DB, c.session.Route.ReadOnly} }

type unconfirmedReply struct {
	start, end int // in the connection's buffer
	reading    txn.Reading
}

var errUnconfirmedRead = errors.New("NOREPLICAS The reply could show a write that the replicas have not confirmed")

// noteRun is called at the end of each run of a request, with its locks held.
func (c *conn) noteRun() {
	r := &c.reads.request
	r.wrote = r.wrote || c.tx.Wrote()
	r.reading = c.tx.Reading()
}

// noteIrreversible comes before a call that cannot be undone. By themselves, ACL SETUSER and the like
// show nothing of the slots that they hold.
func (c *conn) noteIrreversible(call *command.Call) {
	if call.Source == command.FromClient && !call.Command.Is(command.Write) {
		c.reads.request.blind = true
	} else {
		c.reads.request.wrote = true
	}
}

// admitQueue refuses a transaction that could neither be answered nor undone. It would hold every
// slot, and so see the writes that are stalled.
func (c *conn) admitQueue(m *multi) error {
	irreversible := func(call command.Call) bool { return call.Command.Is(command.Irreversible) }
	if c.srv.data.Txns.WritesAreStalled() && slices.ContainsFunc(m.queue, irreversible) {
		return errUnconfirmedRead
	}
	return nil
}

// noteReply ends a request.
func (c *conn) noteReply() {
	r := &c.reads
	c.tx.Observe(r.request.seen)
	if c.tx.Seen() > r.before && !c.srv.data.Txns.Confirmed(c.tx.Seen()) {
		c.deferConfirmation()
	}
	r.before, r.selection, r.request = c.tx.Seen(), c.selection(), requestReads{}
}

// deferConfirmation leaves a reply to confirmReads, unless its request has written.
func (c *conn) deferConfirmation() {
	r, cmd := &c.reads, c.call.Command
	wrote, reading := r.request.wrote, r.request.reading
	if b := r.request.blocked; b != nil && b.turn != nil {
		wrote, reading = wrote || b.turn.wrote, b.turn.reading
	}
	if wrote {
		return
	}
	reading.Seq = c.tx.Seen()
	c.tx.ResetSeen(r.before)
	// The EXEC that follows sees again whatever WATCH and the queueing of a call have seen.
	steers := c.multi != nil || cmd != nil && cmd.Is(command.Control) && !cmd.Is(command.RunsQueue)
	if r.request.blind || steers || c.reply.Len() <= c.replyStart {
		return
	}
	reading.Keys = slices.Clone(c.routing.request.Keys)
	reading.Exact = cmd != nil && usesOnlyItsKeys(cmd)
	r.waiting = append(r.waiting, unconfirmedReply{c.replyStart, c.reply.Len(), reading})
	// The next request must know whether a SELECT has taken effect.
	if c.selection() != r.selection && c.confirmReads() {
		c.session.DB, c.session.Route.ReadOnly = r.selection.db, r.selection.readOnly
	}
}

func usesOnlyItsKeys(cmd *command.Command) bool {
	searches := slices.ContainsFunc(cmd.Keys, func(spec command.KeySpec) bool { return spec.Find != nil })
	return cmd.Keys != nil && !searches && cmd.FlagsOf == nil && cmd.Family != command.PluginFamily
}

// confirmReads waits for the replies that are waiting, and puts an error in place of each
// that may not be shown. It comes before the buffer is sent, and reports whether it has refused the last.
func (c *conn) confirmReads() (lastRefused bool) {
	r := &c.reads
	// A request that is about to wait has the earlier replies sent, which show nothing that it has seen.
	if seen := c.tx.Seen(); seen > r.before && !r.request.wrote && !c.srv.data.Txns.Confirmed(seen) {
		r.request.seen = max(r.request.seen, seen)
		c.tx.ResetSeen(r.before)
	}
	if len(r.waiting) == 0 {
		return false
	}
	c.looped.HandOff()
	failed := slices.DeleteFunc(r.waiting, func(u unconfirmedReply) bool { return c.srv.data.Txns.WaitReadSafe(&u.reading) == nil })
	r.waiting = nil
	if len(failed) == 0 {
		return false
	}
	replies, done := bytes.Clone(c.reply.Bytes()), 0
	c.reply.Truncate(0)
	for _, u := range failed {
		c.reply.Append(replies[done:u.start])
		c.reply.Error(errUnconfirmedRead.Error())
		done = u.end
	}
	c.reply.Append(replies[done:])
	return done == len(replies)
}

// invalidateAfter returns what must be safe before clients are told to drop the keys of a commit
// from their caches. With replication-ack sync that is nothing, or a write that stays unconfirmed would
// cost them their connections. To drop a key early is harmless, since the next read of it waits.
func (s *Server) invalidateAfter(commit txn.Commit) store.Seq {
	if s.config.Load().SyncAck() {
		return 0
	}
	return commit.Seq
}
