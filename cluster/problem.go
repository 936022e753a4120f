package cluster

import (
	"errors"
	"time"

	"github.com/moonsett/moonsett/internal/config"
)

// unserved is the reply of a node that would need a lease.
func (n *Node) unserved(v *view) *Detour {
	d := *errDown
	if v.Sentinel {
		d = *errNoLease
	}
	if v.shard.Stuck != "" {
		d.reply += ": " + v.shard.Stuck
	} else if !v.isSettled() && v.isMember() && (v.inTouch() || time.Since(n.started) < SettleTime) {
		d.Settled = v.changed // a term is about to begin
	}
	return &d
}

func (n *Node) down(v *view, cfg *config.Config) error {
	d := n.unserved(v)
	if v.inTouch() && cfg.ClusterRequireFullCoverage && !v.covered {
		d.Settled = nil
	}
	if cfg.ClusterReadsWhenDown {
		d.reply = errReadsOnly.reply
	}
	return d
}

// Ready returns why the node is not playing its part, if so.
func (n *Node) Ready() error {
	v := n.view.Load()
	switch {
	case v == nil:
		return nil
	case !v.isMember():
		return errors.New("this node has been forgotten")
	case !v.inTouch():
		return errors.New("no leader answers, so most of the voters are out of reach")
	case v.shard.Stuck != "":
		return errors.New(v.shard.Stuck)
	case v.isPrimary() && !v.serves():
		return errors.New("this primary has no lease")
	case !v.Sentinel && !v.covered && n.host.Settings().ClusterRequireFullCoverage:
		return errors.New("not all slots are served")
	}
	return nil
}
