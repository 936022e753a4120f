package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/memberdir"
	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/config"
)

// NoteLostTail records that a server's store may have lost its last writes. If the server is a member,
// it is then not promoted until it has caught up with a primary. This must come before the store is
// opened, which erases the evidence.
func NoteLostTail(cfg *config.Config) error {
	dir := memberdir.New(cfg)
	saved, err := dir.Load()
	if saved != nil && err == nil {
		err = dir.Update(func(r *memberdir.Record) { r.Unfit = true })
	}
	return errors.Join(err, dir.Close())
}

// clearUnfit lets the node be promoted again once it has all that a primary had after this start, or
// is the primary.
func (g *group) clearUnfit() {
	n := g.n
	if !n.dir.Record().Unfit {
		return
	}
	n.log.Warn("the store may have lost its last writes, so this node is not promoted before it has caught up with a primary")
	var target nodeInfo
	for ; g.ctx.Err() == nil; wakeup.Sleep(g.ctx, pollInterval, nil) {
		v := g.view()
		if !v.confirmed || v.shard.ID == "" || v.shard.Vacant {
			continue
		}
		if target.Stream != v.shard.Stream() && !v.isPrimary() {
			ctx, cancel := context.WithTimeout(g.ctx, n.timeoutFraction(4, time.Second))
			target, _ = helloMethod.Call(ctx, g.member(v.shard.Primary), rpc.None{}) // it is tried again
			cancel()
		}
		stream, offset := n.replication.Position()
		caughtUp := stream == v.shard.Stream() && stream == target.Stream && offset >= target.Offset
		if !caughtUp && !v.shard.LedBy(g.self, n.bootID) || n.host.Sync() != nil {
			continue
		}
		err := n.dir.Update(func(r *memberdir.Record) { r.Unfit = false })
		n.logFailure("write down that this node has caught up", err)
		if err == nil {
			n.log.Info("this node is fit to be promoted again")
			n.heartbeatSoon()
			return
		}
	}
}
