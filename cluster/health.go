package cluster

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/config"
)

// notServingError returns the reply to a request that needs a lease, from a node that has none. If a
// term is about to begin, it has the request wait for that.
func (n *Node) notServingError(v *view) *Redirect {
	d := *errDown
	if v.Sentinel {
		d = *errNoLease
	}
	if v.shard.Stuck != "" {
		d.reply += ": " + v.shard.Stuck
	} else if !v.canServe() && v.isMember() && (v.hasLeader() || time.Since(n.started) < SettleTime) {
		d.Settled = v.changed // a term is about to begin
	}
	return &d
}

// clusterDownError returns the CLUSTERDOWN reply to a request with keys, worded as the settings ask.
func (n *Node) clusterDownError(v *view, cfg *config.Config) error {
	d := n.notServingError(v)
	if v.hasLeader() && cfg.ClusterRequireFullCoverage && !v.covered {
		d.Settled = nil
	}
	if cfg.ClusterReadsWhenDown {
		d.reply = errReadsOnly.reply
	}
	return d
}

// Ready returns nil if the node works normally, and otherwise what is wrong and what to do about it.
func (n *Node) Ready() error {
	v := n.view.Load()
	switch {
	case v == nil:
		return nil
	case !v.isMember() && v.Sentinel:
		return fmt.Errorf("this node has been forgotten; if it does not join again by itself, stop it and remove %s", n.dir.Path())
	case !v.isMember():
		return errors.New("this node has been forgotten; to join again it needs CLUSTER RESET and CLUSTER MEET")
	case !v.hasLeader():
		return v.noLeaderError()
	case v.shard.Stuck != "":
		return v.stuckError(v.shard)
	case v.isPrimary() && !v.serves():
		return errors.New("this primary has no lease")
	case !v.Sentinel && !v.covered && n.host.Settings().ClusterRequireFullCoverage:
		return v.coverageError()
	}
	return nil
}

func (v *view) noLeaderError() error {
	var addresses []string
	for _, id := range v.Voters {
		if v.Has(id) {
			addresses = append(addresses, v.Nodes[id].Address())
		}
	}
	advice := "if they have moved, CLUSTER MEET their new addresses; if most are lost for good, CLUSTER RECOVER"
	if v.Sentinel {
		advice = "if they have moved, correct the monitor lines; if most are lost for good, send a server SENTINEL RECOVER"
	}
	return fmt.Errorf("no leader answers, so most of the voters are out of reach: start them at %s; %s", strings.Join(addresses, " "), advice)
}

func (v *view) stuckError(shard topology.Shard) error {
	force := "CLUSTER FAILOVER FORCE on the node to promote"
	if v.Sentinel {
		force = "SENTINEL FAILOVER " + shard.ID + " FORCE"
	}
	return fmt.Errorf("%s; start what is down (the primary was %s), or accept a loss of writes with %s",
		shard.Stuck, v.PrimaryOf(shard.ID).Address(), force)
}

func (v *view) coverageError() error {
	for _, run := range v.Slots {
		if shard := v.Shards[run.Shard]; shard.Stuck != "" {
			return fmt.Errorf("not all slots are served: for %s, %w", run.Range, v.stuckError(shard))
		}
	}
	return errors.New("not all slots are served: give them owners, as with redis-cli --cluster create or fix")
}

// healthLogLoop logs each problem that lasts for more than a moment, and its end.
func (g *group) healthLogLoop() {
	var last, logged string
	for wakeup.Sleep(g.ctx, g.n.timeoutFraction(2, SettleTime), nil) {
		problem := ""
		if err := g.n.Ready(); err != nil {
			problem = err.Error()
		}
		switch {
		case problem != last || problem == logged:
		case problem == "":
			g.n.log.Info("serving again")
			logged = ""
		default:
			g.n.log.Warn("not serving", "reason", problem)
			logged = problem
		}
		last = problem
	}
}
