package server

import (
	"bytes"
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
	// before is what its Tx had seen when the present request came.
	before store.Seq
	// wrote is set if that request may have had an effect. Otherwise, reading is what it saw.
	// blind is set if its reply shows none of that.
	wrote   bool
	blind   bool
	reading txn.Reading
	// waiting holds the replies that are yet to be confirmed, in order. Tx.Seen leaves them out.
	waiting []unconfirmedReply
}

type unconfirmedReply struct {
	start, end int // in the connection's buffer
	reading    txn.Reading
}

const unconfirmedRead = "NOREPLICAS The reply could show a write that the replicas have not confirmed"

// noteRun is called at the end of each run of a request, with its locks held.
func (c *conn) noteRun() {
	cmd := c.call.Command
	irreversible := cmd.Is(command.Irreversible | command.Admin)
	blocksToWrite := c.call.Wait != nil && cmd.Is(command.Write)
	c.reads.wrote = c.reads.wrote || irreversible || c.multi != nil && c.multi.hasEffectsOutside() || blocksToWrite || c.tx.Wrote()
	// ACL SETUSER and the like hold every slot, but neither show nor change what is in them.
	c.reads.blind = cmd.Is(command.Admin) && !cmd.Is(command.Write|command.MayReplicate) && c.tx.AltersOnly(txn.Admission)
	c.reads.reading = c.tx.Reading()
}

// noteReply ends a request.
func (c *conn) noteReply() {
	r, seen := &c.reads, c.tx.Seen()
	if r.blind {
		c.tx.ResetSeen(r.before)
	} else if seen > r.before && !r.wrote && !c.srv.data.Txns.Confirmed(seen) {
		r.reading.Seq, r.reading.Keys = seen, slices.Clone(c.routing.request.Keys)
		r.reading.Exact = c.call.Command != nil && usesOnlyItsKeys(c.call.Command)
		if c.reply.Len() > c.replyStart {
			r.waiting = append(r.waiting, unconfirmedReply{c.replyStart, c.reply.Len(), r.reading})
		}
		c.tx.ResetSeen(r.before)
	}
	r.wrote, r.blind = false, false
	r.before, r.reading = c.tx.Seen(), txn.Reading{}
}

// hasEffectsOutside reports whether a queued command can change anything but the keys.
func (m *multi) hasEffectsOutside() bool {
	return slices.ContainsFunc(m.queue, func(call command.Call) bool { return call.Command.Is(command.Irreversible | command.Admin) })
}

func usesOnlyItsKeys(cmd *command.Command) bool {
	searches := slices.ContainsFunc(cmd.Keys, func(spec command.KeySpec) bool { return spec.Find != nil })
	return cmd.Keys != nil && !searches && cmd.FlagsOf == nil && cmd.Family != command.PluginFamily
}

// confirmReads waits for the replies that are waiting, and puts an error in place of each
// that may not be shown. It comes before the buffer is sent.
func (c *conn) confirmReads() {
	if len(c.reads.waiting) == 0 {
		return
	}
	c.looped.HandOff()
	failed := slices.DeleteFunc(c.reads.waiting, func(u unconfirmedReply) bool { return c.srv.data.Txns.WaitReadSafe(&u.reading) == nil })
	c.reads.waiting = nil
	if len(failed) == 0 {
		return
	}
	replies, done := bytes.Clone(c.reply.Bytes()), 0
	c.reply.Truncate(0)
	for _, u := range failed {
		c.reply.Append(replies[done:u.start])
		c.reply.Error(unconfirmedRead)
		done = u.end
	}
	c.reply.Append(replies[done:])
}
