package server

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/replication"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// replicationHost is a Server as its replication.Node sees it.
type replicationHost struct{ *Server }

func (h replicationHost) Settings() *config.Config { return h.config.Load() }
func (h replicationHost) HasKeys() bool            { return h.dataTotals().Keys > 0 }

// nodeTLS reports whether this server reaches others with TLS.
func nodeTLS(cfg *config.Config) bool {
	return cfg.TLSReplication || cfg.ClusterEnabled && cfg.TLSCluster
}

func (h replicationHost) Port(ctx context.Context) (int, error) {
	select {
	case <-h.serving:
		// A replica is told from a mere observer by having a port.
		cfg := h.config.Load()
		return cmp.Or(h.portFor(nodeTLS(cfg)), cfg.Port, 1), nil
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

func (h replicationHost) Dial(ctx context.Context, address string) (net.Conn, error) {
	nc, err := h.dial(ctx, address, nodeTLS(h.config.Load()))
	if err != nil {
		return nil, err
	}
	return newStreamConn(nc), nil
}

func (h replicationHost) Capture(frozen func()) (replication.Snapshot, error) {
	snapshot, err := h.data().Capture(frozen)
	if err != nil {
		return nil, err
	}
	return snapshot, nil
}

func (h replicationHost) Stage(r *bufio.Reader, progress func(keys, bytes int64)) (*replication.Staged, error) {
	data := h.data()
	data.KeepExpired = true
	staged, err := data.Stage(r, progress)
	if err != nil {
		return nil, err
	}
	install := func(tx *txn.Tx) error {
		tx.OnCommit(func(store.Seq) { h.localDeadlines.forget() })
		return staged.Install(tx)
	}
	return &replication.Staged{Keys: staged.Keys, Aux: staged.Aux, Install: install, Discard: staged.Discard}, nil
}

func (h replicationHost) RoleChanged(tx *txn.Tx) {
	replica := h.replication.IsReplica()
	primary := h.replication.Primary()
	clustered := h.config.Load().ClusterEnabled
	if !clustered {
		h.notePrimary(primary)
	}
	h.updateExpiry()
	h.scripts.SetReplica(tx, replica)
	wasLeading := h.leading.Swap(!replica)
	// A member stands by as it starts, which is too early to know whose plugins count.
	if (!replica || primary != "") && !h.group.placed.Swap(true) && !replica {
		h.scripts.RestorePluginFiles(tx)
	}
	if !replica {
		h.localDeadlines.forget()
		if !wasLeading {
			tx.BeginEra()
		}
		return
	}
	for _, c := range h.clients.all() {
		if clustered {
			c.unblock(errReadmit) // it is routed anew
		} else {
			c.unblock(errDemoted)
		}
	}
}

func (h replicationHost) HoldWrites(held bool) {
	if held {
		h.handover.start(time.Now().Add(math.MaxInt64), false)
	} else {
		h.handover.stop()
	}
}

func (h replicationHost) Follow(nc net.Conn, tx *txn.Tx) replication.Follower {
	if stream, ok := nc.(*streamConn); ok {
		nc = stream.Conn
	}
	c := newConn(h.Server, nc)
	c.tx, tx.Owner = tx, c
	c.role.Store(int32(primaryConn))
	h.clients.add(c)
	return &follower{conn: c}
}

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
	if !f.srv.diskHasRoom(f.calls) {
		return false, nil
	}
	for i := range f.calls {
		f.calls[i].Declare()
	}
	err = f.tx.Run(func() error {
		if ran = f.srv.pauser.current.Load() == nil; !ran {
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
