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
	// ExpectTransfer applies t to each key that it restores from now on.
	ExpectTransfer(t *Incoming)
}

// Incoming is what the sender of a MIGRATE has said of its keys.
type Incoming struct {
	// Ticket is checked in case the sender has given up.
	Ticket cluster.Ticket
	// Floor is what the sequence must pass before it draws for them.
	Floor int64
}

// TransferCommand returns a subcommand of MOONSETT.
func (mg *Migrator) TransferCommand() *command.Command {
	return &command.Command{
		Name: "transfer", Arity: transferArity, Flags: command.Administers | command.NoMulti,
		Run: command.On(mg.expectTransfer), Refused: noteRefusedTransfer,
		Syntax: "version count floor", Summary: "Comes before the keys that MIGRATE sends within a cluster.",
	}
}

const transferArity = 5

func (mg *Migrator) expectTransfer(c Client, call *command.Call) error {
	incoming, err := parseTransfer(call.Args)
	if err != nil {
		return err
	}
	c.ExpectTransfer(incoming)
	if !call.Config.ClusterEnabled || mg.host.IsReplica() {
		return errors.New("ERR This is no primary of a cluster")
	}
	mg.cluster.CatchUp(incoming.Ticket.Version)
	call.Tx.AdvanceSequence(incoming.Floor)
	return call.OK()
}

// noteRefusedTransfer is for a sender that may restore keys but not run this command. It has
// sent the keys without waiting for the reply.
func noteRefusedTransfer(call *command.Call) {
	if incoming, err := parseTransfer(call.Args); err == nil {
		call.Session.Client.(Client).ExpectTransfer(incoming)
	}
}

func parseTransfer(args []string) (_ *Incoming, err error) {
	if len(args) != transferArity {
		return nil, command.ErrSyntax
	}
	var numbers [3]int
	for i, arg := range args[2:] {
		if numbers[i], err = command.ParseIntIn(arg, 0, math.MaxInt); err != nil {
			return nil, err
		}
	}
	incoming := &Incoming{cluster.Ticket{Version: uint64(numbers[0]), Count: uint64(numbers[1])}, int64(numbers[2])}
	// No sequence gets so far ahead of the clock, and one that did would soon be used up.
	if incoming.Floor > time.Now().AddDate(50, 0, 0).UnixMicro() {
		return nil, errors.New("ERR The floor is out of range")
	}
	return incoming, nil
}
