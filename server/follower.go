package server

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/txn/command"
)

// A follower is the conn of a replica's primary. Its commands take the same path as
// any client's, but nothing may refuse or limit them, and their replies are dropped.
type follower struct {
	*conn
	calls []command.Call
	// unlimited is the settings, as of limited, with every limit lifted.
	limited, unlimited *config.Config
}

func (f *follower) Close() {
	f.forget()
	f.srv.clients.remove(f.conn)
}

func (f *follower) Apply(ctx context.Context, db int, commands [][]string, finish func(db int) error) error {
	defer func() { f.calls = slices.Delete(f.calls, 0, len(f.calls)) }()
	for _, args := range commands {
		cmd, err := f.srv.commands.LookupOriginal(args)
		if err == nil && cmd.Is(command.Control|command.Admin) {
			err = errors.New("it has no place in a replication stream")
		}
		if err != nil {
			return fmt.Errorf("%q: %w", command.Excerpt(args[0]), err)
		}
		f.calls = append(f.calls, command.Call{
			Command: cmd, Args: args, Source: command.FromPrimary, Reply: &f.reply, Tx: f.tx, Session: &f.session, Config: f.settings(),
		})
	}
	for {
		ran, err := f.try(db, finish)
		if ran {
			return err
		}
		// A client has paused the replica, its script is overdue, its disk is full, or the server is stopping.
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (f *follower) try(db int, finish func(db int) error) (ran bool, err error) {
	if !f.srv.disk.HasRoomToReplay(f.calls) {
		return false, nil
	}
	for i := range f.calls {
		f.calls[i].Declare()
	}
	err = f.tx.Run(func() error {
		if ran = !f.srv.pauses.ByOperator(); !ran {
			return errReadmit
		}
		f.session.DB = db
		for i := range f.calls {
			call := &f.calls[i]
			err := dispatcher{f.srv}.Execute(call)
			f.reply.Reset()
			if err != nil {
				ran = f.tx.Aborted() == nil
				return fmt.Errorf("%s: %w", call.Command.Name, err)
			}
		}
		return finish(f.session.DB)
	})
	return ran, err
}

func (f *follower) settings() *config.Config {
	if current := f.srv.config.Load(); current != f.limited {
		cfg := *current
		cfg.MaxMemory = 0
		cfg.LuaMemoryLimit = 0
		cfg.ProtoMaxBulkLen = math.MaxInt64 / 2
		f.limited, f.unlimited = current, &cfg
	}
	return f.unlimited
}
