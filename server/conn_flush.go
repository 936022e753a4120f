package server

import "github.com/moonsett/moonsett/internal/store"

// flush waits until the replies so far are safe, and sends them.
func (c *conn) flush() {
	c.confirmReads()
	if c.reply.Len() > 0 {
		c.prepareToWait(c.tx.Seen())
		c.out.Send(c.reply.Bytes(), c.tx.Seen())
	}
	c.sent()
}

// prepareToWait comes before a wait until seq is safe. It has the loop sync the journal, if that
// is all it takes, and otherwise hands the loop off.
func (c *conn) prepareToWait(seq store.Seq) {
	if c.srv.needsOnlySync(seq) {
		c.looped.OfferSync(seq)
	}
	if c.srv.needsOnlySync(seq) || !c.srv.data.Txns.Confirmed(seq) {
		c.looped.HandOff()
	}
}

// needsOnlySync reports whether seq is waiting for the disk, and not for replicas.
func (s *Server) needsOnlySync(seq store.Seq) bool {
	return s.data.Store != nil && s.data.Store.NeedsSync(seq) && !s.config.Load().SyncAck()
}

// flushSoon has the replies so far sent once they are safe. It leaves a wait for the disk to the
// loop, or else to a flusher. It waits for replicas itself, since all who do must be able to give
// up at once.
func (c *conn) flushSoon() {
	c.confirmReads()
	s, seen := c.srv, c.tx.Seen()
	switch {
	case c.reply.Len() == 0:
	case !s.needsOnlySync(seen):
		c.looped.LetOthersRun()
	case !c.looped.LoopSyncs() && c.out.SendLater(s.network.flusherOf(c), c.reply.Bytes(), seen):
		s.data.Store.Expect(seen)
		c.sent()
		return
	}
	c.flush()
}

// flushLater queues the replies so far, to be sent once they are safe. It never waits for the disk.
func (c *conn) flushLater() {
	c.confirmReads()
	c.PublishStatus()
	c.usage.reply.Store(0) // the outbox counts it from here on
	c.out.Enqueue(c.reply.Bytes(), c.tx.Seen())
	c.sent()
}

// sent empties the reply. Reset lets go of any buffer so large that the outbox keeps it.
func (c *conn) sent() {
	if c.usage.reply.Load() != 0 {
		c.usage.reply.Store(0)
	}
	c.srv.countTraffic(&c.srv.counters.OutputBytes, c.reply.Len())
	c.reply.Reset()
}
