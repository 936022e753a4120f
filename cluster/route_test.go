package cluster

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// All keys with this tag are in one slot.
const (
	here, here2            = "{t}here", "{t}here2"
	missing                = "{t}missing"
	tagSlot      slot.Slot = 15891
	otherSlotKey           = "other"
)

// withKeys runs fn in a transaction on a database that has here and here2.
func withKeys(t *testing.T, n *Node, fn func(*txn.Tx)) {
	t.Helper()
	tx := n.txns.NewTx()
	tx.DeclareAll()
	must(t, tx.Run(func() error {
		tx.DB(0).SetString(here, "1", 0)
		tx.DB(0).SetString(here2, "1", 0)
		fn(tx)
		return nil
	}))
}

// routeTwice routes a request as the server does: before it has its locks, and with them.
func routeTwice(t *testing.T, n *Node, req Request, route *command.Route) (err error) {
	t.Helper()
	if err := n.Route(&req, route, nil); err != nil {
		return err
	}
	withKeys(t, n, func(tx *txn.Tx) { err = n.Route(&req, route, new(tx.DB(0))) })
	return err
}

// expectReply takes "" for no error.
func expectReply(t *testing.T, err error, want string) {
	t.Helper()
	var got string
	if err != nil {
		got = err.Error()
	}
	if got != want {
		t.Errorf("the reply is %q, want %q", got, want)
	}
}

func read(keys ...string) Request  { return Request{Keys: keys, Flags: command.ReadOnly} }
func write(keys ...string) Request { return Request{Keys: keys, Flags: command.Write} }

func migrating(top *topology.Topology) {
	top.Moves[tagSlot] = topology.Move{Target: "B", Importers: []topology.Importer{{Shard: "B", From: "A"}}}
}

// scattered has keys left on C by an earlier move.
func scattered(top *topology.Topology) {
	top.Moves[tagSlot] = topology.Move{Target: "B", Importers: []topology.Importer{{Shard: "B", From: "A"}, {Shard: "C", From: "A"}}}
}

func unassigned(top *topology.Topology)    { top.Slots[0].Last = tagSlot - 1 }
func uncovered(top *topology.Topology)     { top.Slots[0].Last = tagSlot }
func sentinelGroup(top *topology.Topology) { top.Sentinel = true }

func stuck(top *topology.Topology) {
	shard := top.Shards["A"]
	shard.Vacant, shard.Stuck = true, "no replica is up"
	top.Shards["A"] = shard
}

func expired(v *view) { v.leaseStart = time.Now().Add(-nodeTimeout) }
func cutOff(v *view)  { v.leaderDeadline = time.Time{} }

func TestRequestsAreServedOrRedirected(t *testing.T) {
	t.Parallel()
	const (
		moved = "MOVED 15891 a:7000"
		down  = "CLUSTERDOWN The cluster is down"
	)
	partial := func(cfg *config.Config) { cfg.ClusterRequireFullCoverage = false }
	readsWhenDown := func(cfg *config.Config) { cfg.ClusterReadsWhenDown = true }
	asking, readOnly := command.Route{Asking: true}, command.Route{ReadOnly: true}
	for name, c := range map[string]struct {
		on     string
		top    func(*topology.Topology)
		view   func(*view)
		cfg    func(*config.Config)
		route  command.Route
		req    Request
		want   string
		leased bool
	}{
		"owner":            {on: "a", req: write(here, missing), leased: true},
		"other shard":      {on: "b", req: read(here), want: moved},
		"two slots":        {on: "a", req: read(here, otherSlotKey), want: errCrossSlot.reply},
		"no keys":          {on: "b", view: expired, req: read()},
		"keyless write":    {on: "b", view: expired, req: write(), want: down},
		"unknown endpoint": {on: "b", cfg: func(cfg *config.Config) { cfg.ClusterEndpointType = "unknown-endpoint" }, req: read(here), want: "MOVED 15891 :7000"},

		"replica":              {on: "r", req: read(here), want: moved},
		"READONLY read":        {on: "r", route: readOnly, req: read(here)},
		"READONLY write":       {on: "r", route: readOnly, req: write(here), want: moved},
		"READONLY other shard": {on: "b", route: readOnly, req: read(here), want: moved},
		"READONLY cut off":     {on: "r", view: cutOff, route: readOnly, req: read(here), want: down},
		"shard channel":        {on: "r", req: Request{Keys: []string{here}, Channel: true}},

		"unassigned":       {on: "a", top: unassigned, req: read(here), want: "CLUSTERDOWN Hash slot not served"},
		"uncovered":        {on: "a", top: uncovered, req: read(here), want: down},
		"partial coverage": {on: "a", top: uncovered, cfg: partial, req: read(here), leased: true},
		"stuck owner":      {on: "b", top: stuck, cfg: partial, req: read(here), want: down + ": no replica is up"},
		"no lease":         {on: "a", view: expired, req: read(here), want: down},
		"read when down":   {on: "a", view: expired, cfg: readsWhenDown, req: read(here)},
		"write when down":  {on: "a", view: expired, cfg: readsWhenDown, req: write(here), want: errReadsOnly.reply},

		"source has the keys":          {on: "a", top: migrating, req: write(here, here2), leased: true},
		"source lacks the key":         {on: "a", top: migrating, req: write(missing), want: "ASK 15891 b:7000"},
		"source has some":              {on: "a", top: migrating, req: write(here, missing), want: errRehashing.reply},
		"MIGRATE of a missing key":     {on: "a", top: migrating, req: Request{Keys: []string{missing}, Flags: command.MovesKeys}, leased: true},
		"target without ASKING":        {on: "b", top: migrating, req: write(here), want: moved},
		"target makes a key":           {on: "b", top: migrating, route: asking, req: write(missing), leased: true},
		"target has some":              {on: "b", top: migrating, route: asking, req: write(here, missing), want: errRehashing.reply},
		"ASKING with no leader to ask": {on: "b", route: asking, req: write(here), want: errScattered.reply},
		"scattered source":             {on: "a", top: scattered, req: read(missing), want: errScattered.reply},
		"scattered target":             {on: "b", top: scattered, route: asking, req: write(missing), want: errScattered.reply},

		"Sentinel primary":       {on: "a", top: sentinelGroup, req: write(here, otherSlotKey), leased: true},
		"Sentinel without lease": {on: "a", top: sentinelGroup, view: expired, req: read(here), want: errNoLease.reply},
		"Sentinel replica":       {on: "r", top: sentinelGroup, view: cutOff, req: read(here)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			top := threeShards()
			if c.top != nil {
				c.top(top)
			}
			synctest.Test(t, func(t *testing.T) {
				n, cfg := nodeIn(top, c.on)
				if c.view != nil {
					n.editView(c.view)
				}
				if c.cfg != nil {
					c.cfg(cfg)
				}
				expectReply(t, routeTwice(t, n, c.req, &c.route), c.want)
				if c.want == "" && c.route.Leased != c.leased {
					t.Errorf("Leased is %t", c.route.Leased)
				}
			})
		})
	}
}

func TestKeysInDoubtAreNotServed(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		top := threeShards()
		migrating(top)
		n, _ := nodeIn(top, "a")
		route := new(command.Route)
		d := n.moves.doubt(tagSlot, []string{here}, nil)
		expectReply(t, n.Route(new(read(here)), route, nil), "") // it may only have to wait for the MIGRATE's lock
		expectReply(t, routeTwice(t, n, read(here), route), errScattered.reply)
		expectReply(t, routeTwice(t, n, read(here2), route), "")
		expectReply(t, routeTwice(t, n, Request{Keys: []string{here}, Flags: command.MovesKeys}, route), "")
		n.moves.resolve(tagSlot, d)
		expectReply(t, routeTwice(t, n, read(here), route), "")

		n.moves.begin(n.view.Load()) // a new term doubts every key of a migrating slot
		expectReply(t, routeTwice(t, n, read(here2), route), errScattered.reply)
		expectReply(t, routeTwice(t, n, read(otherSlotKey), route), "")
	})
}

func TestRequestsForAFrozenSlotWaitUntilItThaws(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		n, _ := nodeIn(threeShards(), "a")
		route := new(command.Route)
		thaw, err := n.moves.freeze([]slot.Slot{tagSlot})
		must(t, err)
		if _, err := n.moves.freeze([]slot.Slot{0, tagSlot}); err == nil {
			t.Error("the slot was frozen twice")
		}
		err = n.Route(new(read(here)), route, nil)
		expectReply(t, err, "TRYAGAIN The slot is changing hands")
		expectReply(t, routeTwice(t, n, read(otherSlotKey), route), "")
		if isSettled(t, err) {
			t.Error("the request is woken while the slot is frozen")
		}
		thaw()
		if !isSettled(t, err) {
			t.Error("the request is not woken")
		}
		expectReply(t, routeTwice(t, n, read(here), route), "")
	})
}

// isSettled reports whether a request that was told to wait may try again.
func isSettled(t *testing.T, err error) bool {
	t.Helper()
	redirect, ok := errors.AsType[*Redirect](err)
	if !ok || redirect.Settled == nil {
		t.Fatalf("the request is not told to wait: %v", err)
	}
	select {
	case <-redirect.Settled:
		return true
	default:
		return false
	}
}

func TestATransferThatWasGivenUpBringsNoKeys(t *testing.T) {
	t.Parallel()
	top := threeShards()
	top.ID = "id"
	migrating(top)
	n, _ := nodeIn(top, "b")
	n.moves.fence(tagSlot, Ticket{Version: 5, Count: 2})
	n.moves.fence(tagSlot, Ticket{Version: 4, Count: 1}) // it arrives late
	for ticket, accepted := range map[Ticket]bool{{4, 9}: false, {5, 1}: false, {5, 3}: true, {6, 1}: true} {
		if err := n.CheckTicket(here, "id", ticket); (err == nil) != accepted {
			t.Errorf("%v: %v", ticket, err)
		}
		must(t, n.CheckTicket(here, "another cluster", ticket))
	}
}

func TestAScriptReachesOnlyKeysThatAreServedHere(t *testing.T) {
	t.Parallel()
	withKey := &command.Command{Flags: command.Write, Keys: []command.KeySpec{command.KeyRange(1, -1, 1, 0)}}
	for name, c := range map[string]struct {
		on              string
		moving, anySlot bool
		declared, keys  []string
		want            string
	}{
		"undeclared key of its slot": {on: "a", declared: []string{here}, keys: []string{missing}},
		"other slot":                 {on: "a", declared: []string{here}, keys: []string{otherSlotKey}, want: errOtherSlot.Error()},
		"other slot allowed":         {on: "a", anySlot: true, declared: []string{here}, keys: []string{otherSlotKey}},
		"first key binds":            {on: "a", keys: []string{here, otherSlotKey}, want: errOtherSlot.Error()},
		"other node":                 {on: "b", keys: []string{here}, want: errOtherNode.Error()},
		"key that has not moved":     {on: "a", moving: true, declared: []string{here}, keys: []string{here2}},
		"key that may have moved":    {on: "a", moving: true, declared: []string{here}, keys: []string{missing}, want: errRehashing.reply},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				top := threeShards()
				if c.moving {
					migrating(top)
				}
				n, _ := nodeIn(top, c.on)
				script := &command.Call{Command: withKey, Args: append([]string{"script"}, c.declared...), Session: new(command.Session)}
				must(t, routeTwice(t, n, read(c.declared...), &script.Session.Route))
				withKeys(t, n, func(tx *txn.Tx) {
					expectReply(t, n.RouteInnerCall(&command.Call{
						Command: withKey, Args: append([]string{"del"}, c.keys...), Parent: script, Session: script.Session, Tx: tx, AnySlot: c.anySlot,
					}), c.want)
				})
				if c.want == "" && !script.Session.Route.Leased {
					t.Error("the script does not depend on the lease")
				}
			})
		})
	}
}
