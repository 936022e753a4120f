package migrate

import (
	"errors"
	"math"
	"time"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/txn/command"
)

// A Client is a connection on which the keys of a MIGRATE may arrive.
type Client interface {
	// ExpectTransfer has the ticket checked for each key that it restores from now on.
	ExpectTransfer(cluster.Ticket)
}

// TransferCommand returns a subcommand of MOONSETT.
func (mg *Migrator) TransferCommand() *command.Command {
	return &command.Command{
		Name: "transfer", Arity: 5, Flags: command.Administers | command.NoMulti, Run: command.On(mg.expectTransfer),
		Syntax: "version count floor", Summary: "Comes before the keys that MIGRATE sends within a cluster.",
	}
}

func (mg *Migrator) expectTransfer(c Client, call *command.Call) error {
	var numbers [3]int
	for i, arg := range call.Args[2:] {
		var err error
		if numbers[i], err = command.ParseIntIn(arg, 0, math.MaxInt); err != nil {
			return err
		}
	}
	ticket := cluster.Ticket{Version: uint64(numbers[0]), Count: uint64(numbers[1])}
	floor := int64(numbers[2])
	if !call.Config.ClusterEnabled || mg.host.IsReplica() {
		return errors.New("ERR This is no primary of a cluster")
	}
	// No sequence gets so far ahead of the clock, and one that did would soon be used up.
	if floor > time.Now().AddDate(50, 0, 0).UnixMicro() {
		return errors.New("ERR The floor is out of range")
	}
	c.ExpectTransfer(ticket)
	mg.cluster.CatchUp(ticket.Version)
	call.Tx.AdvanceSequence(floor)
	return call.OK()
}
