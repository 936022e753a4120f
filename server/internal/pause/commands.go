package pause

import (
	"errors"
	"time"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// A Client is whoever sends CLIENT PAUSE.
type Client interface {
	// AnswerAfterIrreversible holds back its reply until those requests have ended that have such
	// flags, have begun, and cannot be undone.
	AnswerAfterIrreversible(matches func(command.Flags) bool)
}

// Commands returns some subcommands of CLIENT.
func (ps *Pauses) Commands() []*command.Command {
	const flags = command.Administers | command.Irreversible
	return []*command.Command{
		{
			Name: "pause", Arity: -3, Flags: flags | command.AllKeys, Run: command.On(ps.pause),
			Syntax: "milliseconds [WRITE | ALL]", Summary: "Holds back all commands, or those that write.",
		},
		{
			Name: "unpause", Arity: 2, Flags: flags, Run: ps.unpause,
			Summary: "Ends a pause.",
		},
	}
}

// pause holds every slot, so no write that began before it ends after it. It
// begins at the commit, since the rest of its transaction may still write.
func (ps *Pauses) pause(c Client, call *command.Call) error {
	if len(call.Args) > 4 {
		return call.SubcommandError()
	}
	mode := "ALL"
	if len(call.Args) == 4 {
		if mode = command.Keyword(call.Args[3]); mode != "ALL" && mode != "WRITE" {
			return errors.New("ERR CLIENT PAUSE mode must be WRITE or ALL")
		}
	}
	length, err := call.ParseMillis(call.Args[2])
	if err != nil {
		return err
	}
	call.Tx.AlterAtCommit(txn.Admission, nil)
	call.Tx.OnCommit(func(store.Seq) {
		p := ps.operator.start(time.Now().Add(length), mode == "ALL")
		c.AnswerAfterIrreversible(p.holds)
	})
	return call.OK()
}

func (ps *Pauses) unpause(call *command.Call) error {
	call.Tx.OnCommit(func(store.Seq) { ps.Unpause() })
	return call.OK()
}
