package migrate

import (
	"errors"
	"math"
	"strings"
	"time"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/txn/command"
)

// A Client is a connection on which the keys of a MIGRATE may arrive.
type Client interface {
	Incoming() *Incoming
}

// Incoming is what the sender of a MIGRATE has said of its keys. It applies to each that the client
// restores from then on. The zero value is that of any other client.
type Incoming struct {
	// Source is the id of the sender's cluster, unless it is of an older release.
	Source string
	// Ticket is checked in case the sender has given up.
	Ticket *cluster.Ticket
	// Floor is what the sequence must pass before it draws for them.
	Floor int64
}

// Subcommands returns those of MOONSETT that come before the keys. They count even if they are refused,
// as for a sender that may only restore keys, since it has sent those without waiting for the replies.
func (mg *Migrator) Subcommands() []*command.Command {
	const flags = command.Administers | command.NoMulti
	return []*command.Command{
		{
			Name: "source", Arity: sourceArity, Flags: flags, Refused: noteSource,
			Run: func(call *command.Call) error {
				noteSource(call)
				return call.OK()
			},
			Syntax: "cluster", Summary: "Says which cluster the keys of a MIGRATE come from.",
		},
		{
			Name: "transfer", Arity: transferArity, Flags: flags, Run: mg.expectTransfer,
			Refused: func(call *command.Call) { _ = noteTransfer(call) }, // it has its reply already
			Syntax:  "version count floor", Summary: "Comes before the keys that MIGRATE sends within a cluster.",
		},
	}
}

const sourceArity, transferArity = 3, 5

func incomingOf(call *command.Call) *Incoming { return call.Session.Client.(Client).Incoming() }

func noteSource(call *command.Call) {
	const longest = 64 // more than any id
	if len(call.Args) == sourceArity {
		incomingOf(call).Source = strings.Clone(call.Args[2][:min(len(call.Args[2]), longest)])
	}
}

func (mg *Migrator) expectTransfer(call *command.Call) error {
	if err := noteTransfer(call); err != nil {
		return err
	}
	if !call.Config.ClusterEnabled || mg.host.IsReplica() {
		return errors.New("ERR This is no primary of a cluster")
	}
	incoming := incomingOf(call)
	mg.cluster.ExpectTicket(incoming.Source, *incoming.Ticket)
	call.Tx.AdvanceSequence(incoming.Floor)
	return call.OK()
}

func noteTransfer(call *command.Call) (err error) {
	if len(call.Args) != transferArity {
		return command.ErrSyntax
	}
	var numbers [3]int
	for i, arg := range call.Args[2:] {
		if numbers[i], err = command.ParseIntIn(arg, 0, math.MaxInt); err != nil {
			return err
		}
	}
	floor := int64(numbers[2])
	// No sequence gets so far ahead of the clock, and one that did would soon be used up.
	if floor > time.Now().AddDate(50, 0, 0).UnixMicro() {
		return errors.New("ERR The floor is out of range")
	}
	incoming := incomingOf(call)
	incoming.Ticket, incoming.Floor = &cluster.Ticket{Version: uint64(numbers[0]), Count: uint64(numbers[1])}, floor
	return nil
}
