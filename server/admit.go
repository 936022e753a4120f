package server

import (
	"errors"
	"fmt"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/server/internal/diskspace"
	"github.com/moonsett/moonsett/server/internal/pause"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

var (
	errDismissed  = errors.New("READONLY This server is no longer the primary")
	errOOM        = errors.New("OOM command not allowed when used memory > 'maxmemory'.")
	errReadOnly   = errors.New("READONLY You can't write against a read only replica.")
	errNoReplicas = errors.New("NOREPLICAS Not enough good replicas to write.")
	errStale      = errors.New("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.")

	// errReadmit makes a request start again from its admission, since that may be out of date.
	errReadmit = errors.New("the request must be admitted again")
)

// admit returns why a call may not run, if so. Every call passes here, whether it comes from
// the client, its transaction or its script. The order of the checks decides which error a
// client gets.
func (c *conn) admit(call *command.Call) error {
	if c.is(primaryConn) {
		return nil
	}
	if err := c.srv.access.Authorize(c, call); err != nil {
		return err
	}
	if err := c.admitRoute(call); err != nil {
		return err
	}
	if err := c.admitMemory(call); err != nil {
		return err
	}
	if err := c.admitDisk(call); err != nil {
		return err
	}
	if err := c.admitRole(call); err != nil {
		return err
	}
	return c.admitState(call)
}

// flagsOf returns the flags of a request. An EXEC has those of all its commands.
func (c *conn) flagsOf(call *command.Call) command.Flags {
	flags := call.Flags()
	if c.runsQueue(call) {
		for i := range c.multi.queue {
			queued := c.multi.queue[i].Flags()
			flags |= queued & (command.Write | command.MayReplicate | command.DenyOOM)
			flags &= queued | ^command.Stale
		}
	}
	return flags
}

// runsQueue reports whether a call is the EXEC of a transaction that has been begun.
func (c *conn) runsQueue(call *command.Call) bool {
	return c.multi != nil && call.Command.Is(command.RunsQueue)
}

// admitRoute refuses a client's request that belongs on another node.
func (c *conn) admitRoute(call *command.Call) error {
	if call.Source != command.FromClient || !c.srv.inGroup() {
		return nil
	}
	if call.Config.Sentinel.Only && !call.Command.Is(command.OnSentinel) {
		return command.Unknown(call.Args)
	}
	if c.routing.dismissed.Load() {
		c.quitting = true
		return errDismissed
	}
	c.pubsub.ForgetMovedChannels()
	c.describeRequest(call)
	c.routing.routed = true
	if c.session.Route.Asking {
		c.looped.HandOff() // it may have to ask another node
	}
	if err := c.srv.cluster.Route(&c.routing.request, &c.session.Route, nil); err != nil {
		return err
	}
	return c.srv.cluster.CheckOtherCopies(&c.routing.request, &c.session.Route)
}

// admitMemory makes room for a request, and refuses one that could take more if
// there is none. It gives the call the limits that a cap on memory leaves.
func (c *conn) admitMemory(call *command.Call) error {
	// Those that manage the server see the settings as they were given.
	if !call.Command.Is(command.Admin) {
		call.Config = c.srv.network.limits.Fit(call.Config)
	}
	if call.Config.MaxMemory == 0 {
		c.outOfMemory = false
		return nil
	}
	grows := false
	switch call.Source {
	case command.FromClient:
		c.outOfMemory = !c.srv.memory.MakeRoom(c.tx, call.Config)
		c.TakePushes() // invalidations of what was evicted
		grows = c.flagsOf(call)&command.DenyOOM != 0 || c.multi != nil && !call.Command.Is(command.Control)
	case command.FromScript:
		grows = call.Command.Is(command.DenyOOM) && !call.Begun
	}
	if c.outOfMemory && grows {
		return errOOM
	}
	return nil
}

// admitDisk refuses a request that the disk has no room for. If it refuses a script's
// command, the whole transaction is undone.
func (c *conn) admitDisk(call *command.Call) error {
	switch {
	case call.Source == command.FromMulti:
		return nil
	case c.runsQueue(call):
		return c.srv.disk.AdmitAll(c.multi.queue)
	}
	err := c.srv.disk.Admit(call)
	if err != nil && call.Source == command.FromScript {
		call.Tx.Abort(err)
	}
	return err
}

// admitRole refuses what the server's part in replication rules out.
func (c *conn) admitRole(call *command.Call) error {
	s, cfg := c.srv, call.Config
	if s.replication.IsReplica() {
		return c.admitOnReplica(call)
	}
	// A transaction or script that has begun to write is let finish.
	if cfg.MinReplicasToWrite == 0 && !cfg.SyncAck() || call.Source == command.FromMulti || call.Begun {
		return nil
	}
	switch flags := c.flagsOf(call); {
	case flags&command.Write != 0:
		return s.checkReplicas(cfg)
	case cfg.SyncAck() && !s.inGroup() && flags&(command.ReadOnly|command.MayReplicate) != 0 && s.data.Totals().Keys == 0:
		return s.cluster.CheckEmptyRead()
	}
	return nil
}

func (c *conn) admitOnReplica(call *command.Call) error {
	cfg := call.Config
	switch flags := c.flagsOf(call); {
	case flags&command.Write != 0 && cfg.ReplicaReadOnly:
		return errReadOnly
	case cfg.ReplicaServeStaleData || flags&command.Stale != 0 || !c.srv.replication.IsStale() || call.Source == command.FromMulti:
		return nil
	case call.Source == command.FromScript:
		return errors.New("ERR Can not execute the command on a stale replica")
	}
	return errStale
}

// checkReplicas returns why a primary has too few replicas to write, if so.
func (s *Server) checkReplicas(cfg *config.Config) error {
	switch {
	case cfg.SyncAck() && !s.inGroup():
		return errors.New("NOREPLICAS replication-ack sync needs a cluster or a Sentinel group, and no sentinel has enrolled this server")
	case cfg.SyncAck() && s.cluster.HealthyReplicas() < cfg.MinReplicasToWrite,
		!cfg.SyncAck() && cfg.MinReplicasMaxLag > 0 && s.replication.GoodReplicas(cfg.MinReplicasMaxLag) < cfg.MinReplicasToWrite:
		return errNoReplicas
	}
	return nil
}

// admitState refuses a client's request that its connection's state, or an overdue script, rules out.
func (c *conn) admitState(call *command.Call) error {
	switch cmd := call.Command; {
	case call.Source != command.FromClient:
	case c.onlyListens() && !cmd.Is(command.WhileSubscribed):
		return fmt.Errorf("ERR Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET "+
			"are allowed in this context", cmd.Name)
	case c.multi != nil && cmd.Is(command.NoMulti):
		return errors.New("ERR Command not allowed inside a transaction")
	case c.monitor.On() && cmd.Is(command.Write|command.ReadOnly|command.MayReplicate):
		return errors.New("ERR Replica can't interact with the keyspace")
	case !cmd.Is(command.AllowBusy):
		return c.srv.data.Scripts.Busy()
	}
	return nil
}

// onlyListens reports whether the client could not tell a reply from a message.
func (c *conn) onlyListens() bool { return c.pubsub.Subscribed() && c.reply.Protocol() == 2 }

// heldBy returns a pause that holds back a request, or nil.
func (c *conn) heldBy(call *command.Call) *pause.Pause {
	if !c.srv.pauses.Any() {
		return nil
	}
	return c.srv.pauses.Holding(c.flagsOf(call))
}

// waitOutPause returns when no pause holds back the call, or the client has gone.
func (c *conn) waitOutPause(call *command.Call) {
	for p := c.heldBy(call); p != nil && !c.quitting; p = c.heldBy(call) {
		c.park(p.Over(), nil)
	}
}

// An admission is the txn.Fact that a connection's present request is still allowed. The
// request looks at it once it has its locks, and again at its commit.
type admission conn

func (a *admission) Holds() bool {
	c := (*conn)(a)
	return c.login.User() == c.admittedAs && !c.killed.Load() && c.call.Command.Holds() && c.heldBy(&c.call) == nil
}

// worksWhileBusy reports whether a request must not wait for a script. One that has been refused may have no command.
func worksWhileBusy(call *command.Call) bool {
	return call.Command != nil && call.Command.Is(command.AllowBusy)
}

// admitOutcome returns why the present request must be undone now that it has run, if so. It
// has grown the transaction by so many bytes, and returned err.
func (c *conn) admitOutcome(growth int64, err error) error {
	const mayGrow = command.DenyOOM | command.MayReplicate
	switch {
	case c.srv.isReadOnly() && c.tx.Changed(txn.Step{}):
		return errReadOnly // it became a replica after this was admitted
	case err == nil && c.reply.Overflowed():
		return errReplyTooLarge
	case growth >= diskspace.LargeWrite && c.flagsOf(&c.call)&mayGrow != 0 && c.srv.disk.Outgrows(growth):
		return diskspace.ErrTooLarge
	}
	return err
}

func (s *Server) isReadOnly() bool {
	return s.replication.IsReplica() && s.config.Load().ReplicaReadOnly
}
