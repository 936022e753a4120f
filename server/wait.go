package server

import (
	"errors"
	"math"
	"time"

	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

func (c *conn) wait(call *command.Call) error {
	if c.srv.replication.IsReplica() {
		return errors.New("ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a " +
			"replica is configured to be writable (which is not the default) writes to replicas are just local and are not propagated.")
	}
	replicas, err := command.ParseInt(call.Args[1])
	if err != nil {
		return err
	}
	timeout, err := call.ParseMillis(call.Args[2])
	if err != nil {
		return err
	}
	return c.afterCall(call, func(mayBlock bool) error {
		n, err := c.awaitAcks(int(replicas), false, timeout, mayBlock)
		if err == nil {
			c.reply.Int(int64(n))
		}
		return err
	})
}

func (c *conn) waitAOF(call *command.Call) error {
	st := c.srv.data.Store
	local, err := command.ParseIntIn(call.Args[1], 0, 1)
	if err != nil {
		return err
	}
	replicas, err := command.ParseIntIn(call.Args[2], 0, math.MaxInt)
	if err != nil {
		return errors.New("ERR value is out of range, must be positive")
	}
	timeout, err := call.ParseMillis(call.Args[3])
	switch {
	case err != nil:
		return err
	case c.srv.replication.IsReplica():
		return errors.New("ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local and are not propagated.")
	case local > 0 && st == nil:
		return errors.New("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.")
	}
	return c.afterCall(call, func(mayBlock bool) error {
		n, err := c.awaitAcks(replicas, true, timeout, mayBlock)
		if err != nil {
			return err
		}
		c.reply.Array(2)
		if st != nil && (st.IsSynced(c.tx.Seen()) || mayBlock && local > 0 && st.WaitSynced(c.tx.Seen()) == nil) && !c.tx.Changed(txn.Step{}) {
			c.reply.Int(1)
		} else {
			c.reply.Int(0)
		}
		c.reply.Int(int64(n))
		return nil
	})
}

// afterCall has a wait take place once the call's transaction is over. Inside MULTI
// it takes place at once, and may not block.
func (c *conn) afterCall(call *command.Call, wait func(mayBlock bool) error) error {
	if call.Source != command.FromClient {
		return wait(false)
	}
	c.looped.HandOff()
	c.waiting = func() error { return wait(true) }
	return nil
}

func (c *conn) awaitAcks(replicas int, synced bool, timeout time.Duration, mayBlock bool) (n int, err error) {
	if !mayBlock {
		replicas = 0
	}
	acks := c.srv.replication.AwaitAcks(replicas, synced)
	select {
	case <-acks.Done():
	default:
		_, err = c.parkInterruptibly(acks.Done(), deadlineAfter(timeout))
	}
	return acks.Cancel(), err
}
