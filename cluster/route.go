package cluster

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/txn/command"
)

// A Request is what routing needs to know of a command, or of all those in a transaction.
type Request struct {
	// Keys include shard channels, if Channel is set.
	Keys    []string
	Channel bool
	Flags   command.Flags
}

// movesKeys reports whether the request is a MIGRATE, which runs wherever keys may be.
func (r *Request) movesKeys() bool { return r.Flags&command.MovesKeys != 0 }

// transfersKeys reports whether the request is a MIGRATE, or one of the RESTOREs that it sends.
func (r *Request) transfersKeys() bool { return r.Flags&(command.MovesKeys|command.Asking) != 0 }

// A Redirect is the reply to a request that cannot be served here, or not now.
type Redirect struct {
	reply string
	// Settled, if set, is closed when it is worth trying again, which should be very soon.
	Settled <-chan struct{}
}

func (d *Redirect) Error() string { return d.reply }

// SettleTime is how long a request should wait for Redirect.Settled, in all.
const SettleTime = 2 * time.Second

var (
	errCrossSlot  = &Redirect{reply: "CROSSSLOT Keys in request don't hash to the same slot"}
	errUnassigned = &Redirect{reply: "CLUSTERDOWN Hash slot not served"}
	errDown       = &Redirect{reply: "CLUSTERDOWN The cluster is down"}
	errReadsOnly  = &Redirect{reply: "CLUSTERDOWN The cluster is down and only accepts read commands"}
	errRehashing  = &Redirect{reply: "TRYAGAIN Multiple keys request during rehashing of slot"}
	errScattered  = &Redirect{reply: "TRYAGAIN The key may be on another node, since a move of its slot is only half made"}
	errNoLease    = &Redirect{reply: "MASTERDOWN This server has no role from its Sentinel group at the moment"}
)

// Route returns why a request may not run here, if so, and otherwise fills in route. It is
// called before the request takes its locks, and again with them and its database.
func (n *Node) Route(req *Request, route *command.Route, db *keyspace.DB) error {
	v := n.view.Load()
	route.Bound, route.Leased = false, false
	switch {
	case v == nil:
		return nil
	case v.Sentinel || len(req.Keys) == 0:
		return n.routeByRole(v, req, route)
	}
	route.Slot, route.Bound = slot.Of(req.Keys[0]), true
	if slices.ContainsFunc(req.Keys[1:], func(key string) bool { return slot.Of(key) != route.Slot }) {
		return errCrossSlot
	}
	if db == nil && v.isPrimary() && v.Slots.Owner(route.Slot) != v.shard.ID {
		isTarget := v.Moves[route.Slot].Target == v.shard.ID
		switch {
		// The source may have just begun. Its MIGRATING state brings the floor for the sequence.
		case route.Asking && !isTarget:
			if g := n.group.Load(); g == nil || g.refresh() != nil {
				return errScattered
			}
			v = n.view.Load()
		// The source may have just given up the slot, and would send the client straight back.
		case !route.Asking && isTarget && !req.transfersKeys():
			v = n.freshView()
		}
	}
	return n.routeBySlot(v, req, route, db)
}

// routeByRole routes a request in a Sentinel group, or one without keys: only a replica, or a primary
// with a lease, may touch data.
func (n *Node) routeByRole(v *view, req *Request, route *command.Route) error {
	usesData := req.Flags&command.Write != 0 || v.Sentinel && (req.Flags&(command.ReadOnly|command.MayReplicate) != 0 || len(req.Keys) > 0)
	if !usesData || v.follows() || n.host.Settings().Sentinel.Only {
		return nil
	}
	route.Leased = true
	if v.serves() {
		return nil
	}
	return n.notServingError(v)
}

// follows reports whether the node is a replica, both in the topology and in fact.
func (v *view) follows() bool { return v.demoted && v.shard.ID != "" && !v.isPrimary() }

// routeBySlot routes a request whose keys are all in route.Slot.
func (n *Node) routeBySlot(v *view, req *Request, route *command.Route, db *keyspace.DB) error {
	cfg, s := n.host.Settings(), route.Slot
	owner, move := v.Slots.Owner(s), v.Moves[s]
	if owner == "" {
		return errUnassigned
	}
	reads := req.Flags&command.Write == 0
	_, imports := move.Importer(v.shard.ID)
	owns := owner == v.shard.ID
	asPrimary := v.isPrimary() && !req.Channel && (owns || imports && (route.Asking || req.movesKeys() || req.Flags&command.Asking != 0))
	spared := cfg.ClusterPubSubWhenDown && req.Channel || cfg.ClusterReadsWhenDown && reads && req.Flags&command.MayReplicate == 0
	switch {
	case spared:
	case asPrimary && !v.serves():
		return n.clusterDownError(v, cfg)
	case !asPrimary && !v.hasLeader(), cfg.ClusterRequireFullCoverage && !v.covered:
		return n.clusterDownError(v, cfg)
	}
	switch {
	case asPrimary:
		route.Leased = !spared
		return n.routeByKeys(v, req, route, db)
	case owns && (req.Channel || reads && route.ReadOnly):
		return nil
	case v.Shards[owner].Stuck != "":
		return &Redirect{reply: errDown.reply + ": " + v.Shards[owner].Stuck}
	case owns && v.shard.Vacant && v.shard.Successor == v.self.ID:
		return n.notServingError(v) // to send it to the old primary would only have it sent back
	}
	return n.redirect(v, "MOVED", s, owner)
}

// routeByKeys routes a request on a primary that owns or imports the slot. While keys move, each is
// served only by the node that has it, and a new one only by the node that they move to.
func (n *Node) routeByKeys(v *view, req *Request, route *command.Route, db *keyspace.DB) error {
	s := route.Slot
	if err := n.moves.admit(req, s, db != nil); err != nil {
		return err
	}
	move, moving := v.Moves[s]
	if !moving || db == nil || req.movesKeys() {
		return nil
	}
	missing := 0
	for _, key := range req.Keys {
		if !db.Exists(key) {
			missing++
		}
	}
	_, imports := move.Importer(v.shard.ID)
	restores := req.Flags&command.Asking != 0
	if restores && !imports {
		n.moves.noteReturn(s)
	}
	switch {
	case !restores && !imports && !route.SoleCopy && n.mayWriteReturnedKey(v, req, s):
		return errScattered // with its locks held, it cannot ask
	case restores && imports && move.Target != v.shard.ID:
		return errScattered // the sender would settle no doubt with this shard
	case missing == 0, restores && (imports || move.Target == ""):
		return nil
	case imports && slices.ContainsFunc(req.Keys, func(key string) bool { return key != req.Keys[0] }):
		return errRehashing
	case imports && move.Target != v.shard.ID, move.Scattered():
		return errScattered
	case imports || move.Target == "":
		return nil
	case missing < len(req.Keys):
		return errRehashing
	}
	return n.redirect(v, "ASK", s, move.Target)
}

func (n *Node) redirect(v *view, code string, s slot.Slot, shard string) error {
	node := v.PrimaryOf(shard)
	host, _ := n.endpoint(node)
	return &Redirect{reply: fmt.Sprintf("%s %d %s:%d", code, s, host, node.Port)}
}

// endpoint returns how clients should name a node's host, and false if they are to use
// that of the node which they asked.
func (n *Node) endpoint(node topology.Node) (string, bool) {
	switch n.host.Settings().ClusterEndpointType {
	case "hostname":
		if node.Hostname == "" {
			return "?", true
		}
		return node.Hostname, true
	case "unknown-endpoint":
		return "", false
	}
	return node.Host, true
}

// Fence returns why a request that has run, and still has its locks, must be undone: because
// the lease has ended meanwhile, or because it has written without one.
func (n *Node) Fence(route *command.Route, wrote bool) error {
	v := n.view.Load()
	if v == nil || !route.Leased && (!wrote || v.follows()) || v.serves() {
		return nil
	}
	return n.notServingError(v)
}

var (
	errOtherSlot = errors.New("ERR Script attempted to access keys that do not hash to the same slot")
	errOtherNode = errors.New("ERR Script attempted to access a non local key in a cluster node")
)

// RouteInnerCall returns why a script or plugin may not make a call, if so. Its first key binds a
// request that declared none to a slot.
func (n *Node) RouteInnerCall(call *command.Call) (err error) {
	request := call
	for request.Parent != nil {
		request = request.Parent
	}
	call.Command.EachName(call.Args, func(key string, channel bool) {
		if err == nil {
			err = n.reach(call, request, key, channel)
		}
	})
	return err
}

func (n *Node) reach(call, request *command.Call, key string, channel bool) error {
	v := n.view.Load()
	route := &request.Session.Route
	s := slot.Of(key)
	if route.Bound && s != route.Slot && !call.AnySlot {
		return errOtherSlot
	}
	if route.Bound && s == route.Slot && (!hasKey(v.Moves, s) || declares(request, key)) {
		return nil
	}
	if !route.Bound && !call.AnySlot {
		route.Slot, route.Bound = s, true
	}
	call.Tx.LockSlot(s)
	db, inner := call.DB(), command.Route{Slot: s, Asking: route.Asking, ReadOnly: route.ReadOnly}
	err := n.routeBySlot(n.view.Load(), &Request{Keys: []string{key}, Channel: channel, Flags: call.Command.Flags}, &inner, &db)
	route.Leased = route.Leased || inner.Leased
	switch {
	case hasKey(v.Moves, s) && inner.Leased && !db.Exists(key) && (err != nil || v.Slots.Owner(s) != v.shard.ID):
		return errRehashing // it may be on the other side, and the declared keys are on this
	case err == nil && hasKey(v.Moves, s) && inner.Leased && v.Slots.Owner(s) != v.shard.ID && call.Command.Is(command.Write):
		return errScattered // the owner may still be in doubt about it, and cannot be asked with locks held
	case err != nil && v.Slots.Owner(s) != v.shard.ID:
		return errOtherNode
	}
	return err
}

func declares(call *command.Call, key string) (found bool) {
	call.Command.EachKey(call.Args, func(declared string, _ command.KeyUse) { found = found || declared == key })
	return found
}

// HasChannel reports whether a shard channel belongs to the node's shard.
func (n *Node) HasChannel(name string) bool {
	v := n.view.Load()
	return v.shard.ID != "" && v.Slots.Owner(slot.Of(name)) == v.shard.ID
}
