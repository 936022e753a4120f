package backup

import (
	"errors"
	"fmt"

	"github.com/moonsett/moonsett/txn/command"
)

// Commands returns those that save and compact.
func (s *Saver) Commands() []*command.Command {
	const saves = command.Admin | command.NoScript | command.Irreversible
	return []*command.Command{
		{
			Name: "save", Arity: 1, Flags: saves | command.NoMulti, Run: s.saveNow,
			Summary: "Writes the RDB file. Only the caller waits.",
		},
		{
			Name: "bgsave", Arity: -1, Flags: saves, Run: s.bgSave,
			Syntax: "[SCHEDULE]", Summary: "Writes the RDB file in the background, from the data as it is now.",
		},
		{
			Name: "lastsave", Arity: 1, Flags: command.Always | command.Fast | command.Nondeterministic, Run: s.lastSave,
			Categories: command.CatAdmin | command.CatDangerous,
			Summary:    "Returns the Unix time of the last save, or else of the start.",
		},
		{
			Name: "bgrewriteaof", Arity: 1, Flags: saves, Run: s.bgRewriteAOF,
			Summary: "Folds the journal and compacts the store, in the background.",
		},
	}
}

func (s *Saver) saveNow(call *command.Call) error {
	if s.saving.status().Running {
		return errSaving
	}
	if err := s.save(s.host.Aborting()); err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	return call.OK()
}

func (s *Saver) bgSave(call *command.Call) error {
	if args := call.Args[1:]; len(args) > 1 || len(args) == 1 && command.Keyword(args[0]) != "SCHEDULE" {
		return command.ErrSyntax
	}
	if call.Source == command.FromClient {
		if err := s.startSave(); err != nil {
			return err
		}
		call.Reply.Status("Background saving started")
		return nil
	}
	// The file must hold the whole transaction.
	if s.saving.status().Running {
		return errSaving
	}
	call.Tx.OnSafe(func() { s.saving.scheduled.Store(true) })
	call.Reply.Status("Background saving scheduled")
	return nil
}

func (s *Saver) lastSave(call *command.Call) error { return call.Int(int(s.savedAt.Load())) }

func (s *Saver) bgRewriteAOF(call *command.Call) error {
	switch {
	case s.data.Store == nil:
		return errors.New("ERR there is nothing to rewrite, because the server stores nothing")
	case s.compacting.status().Running:
		return errCompacting
	case call.Source != command.FromClient:
		call.Tx.OnSafe(func() { s.compacting.scheduled.Store(true) })
		call.Reply.Status("Background append only file rewriting scheduled")
		return nil
	}
	if err := s.startCompaction(); err != nil {
		return err
	}
	call.Reply.Status("Background append only file rewriting started")
	return nil
}
