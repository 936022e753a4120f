//go:build long

package cluster_test

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

var (
	faultCount = flag.Int("faults", 0, "how many faults each fault test injects; 0 for one of each kind")
	faultKinds = flag.String("kinds", "", "the only kinds of fault to inject, with commas between them")
	faultSeed  = flag.Uint64("seed", 1, "the seed of the fault tests; 0 for a random one")
)

const (
	faultTimeout = 800 // milliseconds
	clients      = 5
	shardSize    = 3
	// faultsPerEra is how many faults each object lives through.
	faultsPerEra = 2
)

// A trial is a fault test: clients at work on a cluster or Sentinel group while it is broken.
type trial struct {
	*fleet
	seed      uint64
	random    *rand.Rand
	data      []*node
	sentinels []*node // nil in a cluster
	history   *history
	seeds     atomic.Pointer[[]string]
	era       atomic.Int64
	moved     atomic.Int64
	// pauses takes a context from whoever wants reshard to wait in mid-move until that is done.
	pauses chan context.Context
}

func newTrial(t *testing.T, sentinel bool, launch testbed.Launch, args ...string) *trial {
	t.Helper()
	tr := &trial{seed: *faultSeed, history: newHistory(), pauses: make(chan context.Context)}
	if tr.seed == 0 {
		tr.seed = rand.Uint64()
	}
	t.Log("seed", tr.seed)
	tr.random = rand.New(rand.NewPCG(tr.seed, 0))
	args = slices.Concat(args, []string{"--enable-debug-command", "yes"})
	if sentinel {
		tr.fleet = newFleet(t, args...)
		tr.launch = launch
		tr.data, tr.sentinels = tr.classic(faultTimeout)
	} else {
		tr.fleet = newCluster(t, faultTimeout, append(args, "--cluster-require-full-coverage", "no")...)
		tr.launch = launch
		tr.data = slices.Concat(tr.form(2, shardSize)...)
	}
	tr.announce()
	return tr
}

// announce tells the callers where the nodes are that they start from.
func (tr *trial) announce() {
	var seeds []string
	for _, n := range tr.nodes {
		if tr.sentinels == nil || slices.Contains(tr.sentinels, n) {
			seeds = append(seeds, n.addr())
		}
	}
	tr.seeds.Store(&seeds)
}

func (tr *trial) newCaller(i int) *caller {
	return &caller{
		t: tr.t, random: rand.New(rand.NewPCG(tr.seed, uint64(1+i))),
		seeds: func() []string { return *tr.seeds.Load() }, sentinel: tr.sentinels != nil,
		conns: map[string]*testbed.Conn{}, at: map[string]string{},
	}
}

// perform reports whether the operation was answered.
func (tr *trial) perform(c *caller, o operation) bool {
	tag, _, _ := strings.Cut(o.object, "}")
	called := tr.history.now()
	reply, attempted := c.call(tag, o.command()...)
	if attempted {
		tr.history.record(o, called, reply)
	}
	return attempted && reply.Type != unknown.Type
}

func (tr *trial) work(ctx context.Context, i int) {
	c := tr.newCaller(i)
	defer c.close()
	for ctx.Err() == nil {
		if !tr.perform(c, nextOperation(c.random, i, tr.era.Load())) {
			time.Sleep(10 * time.Millisecond)
		}
		time.Sleep(time.Duration(c.random.IntN(4)) * time.Millisecond)
	}
}

// reshard moves the objects' slots to and fro, and finishes the last move before it returns.
func (tr *trial) reshard(ctx context.Context, _ int) {
	c := tr.newCaller(clients)
	defer c.close()
	c.midMove = func() {
		select {
		case pause := <-tr.pauses:
			<-pause.Done()
		default:
		}
	}
	for tags := slices.Sorted(maps.Keys(kinds)); ctx.Err() == nil; tr.moved.Add(1) {
		for tag := tags[c.random.IntN(len(tags))]; !c.move(tag) && tr.t.Context().Err() == nil; {
			time.Sleep(20 * time.Millisecond)
		}
	}
}

// A fault breaks something, and returns what mends it. Partitions are healed anyway.
type fault func(tr *trial, victim *node) (mend func())

var faults = map[string]fault{
	"kill": func(_ *trial, victim *node) func() {
		victim.kill()
		return func() { victim.start() }
	},
	"restart": func(_ *trial, victim *node) func() {
		victim.kill()
		victim.start()
		return nil
	},
	"pause": func(_ *trial, victim *node) func() {
		victim.Pause()
		return victim.Resume
	},
	"isolate": func(tr *trial, victim *node) func() {
		tr.isolate(victim)
		return nil
	},
	"split": func(tr *trial, victim *node) func() {
		tr.isolate(victim, tr.anyOf(without(tr.nodes, victim)))
		return nil
	},
	"one-way": func(tr *trial, victim *node) func() {
		from, to := []*node{victim}, without(tr.nodes, victim)
		if tr.random.IntN(2) == 0 {
			from, to = to, from
		}
		// With the port, it is only the one side's connections that fail. Without, all its packets.
		tr.drop(packets(from, to) + []string{"", " tcp dport " + port}[tr.random.IntN(2)])
		return nil
	},
	"lag and kill": func(tr *trial, victim *node) func() {
		tr.drop(packets([]*node{victim}, without(tr.data, victim)) + " tcp sport " + port)
		tr.wait(0.1, 0.7)
		victim.kill()
		return func() { victim.start() }
	},
	"kill all": func(tr *trial, _ *node) func() {
		for _, n := range tr.nodes {
			n.kill()
		}
		startAll(tr.nodes...)
		return nil
	},
	"hand over": func(tr *trial, _ *node) func() {
		c := tr.newCaller(0)
		defer c.close()
		if c.sentinel {
			c.exchange(tr.anyOf(tr.sentinels).addr(), "SENTINEL", "FAILOVER", "main")
		} else {
			c.exchange(tr.anyOf(without(tr.data, tr.primaries()...)).addr(), "CLUSTER", "FAILOVER")
		}
		return nil
	},
	"stop": func(tr *trial, victim *node) func() {
		victim.stop()
		return tr.soonerOrLater(func() { victim.start() })
	},
	"new address": func(tr *trial, victim *node) func() {
		moving := []*node{victim, tr.anyOf(without(tr.nodes, victim))}[:1+tr.random.IntN(2)]
		for _, n := range moving {
			n.move()
		}
		tr.announce()
		return tr.soonerOrLater(func() { startAll(moving...) })
	},
	// Locks are granted, and expire, while nobody can be told of it.
	"expire locks": func(tr *trial, _ *node) func() {
		for _, primary := range tr.primaries() {
			stallReplication(primary, tr.data...)
		}
		tr.wait(0.3, 0.8)
		tr.heal()
		return nil
	},
	"pause writes": func(tr *trial, _ *node) func() {
		tr.compareCopies()
		return nil
	},
	"lose disk":   (*trial).loseDisk,
	"lose tail":   (*trial).loseJournalTail,
	forgetMidMove: (*trial).forgetMidMove,
}

// forgetMidMove is the one fault that a Sentinel group cannot have.
const forgetMidMove = "forget in mid-move"

func (tr *trial) faultNames() []string {
	tr.t.Helper()
	names := slices.Sorted(maps.Keys(faults))
	if *faultKinds != "" {
		names = strings.Split(*faultKinds, ",")
	}
	for _, name := range names {
		if faults[name] == nil {
			tr.t.Fatalf("there is no fault named %q", name)
		}
	}
	if tr.sentinels != nil {
		names = slices.DeleteFunc(names, func(name string) bool { return name == forgetMidMove })
	}
	if len(names) == 0 {
		tr.t.Skip("no such fault can happen here")
	}
	return names
}

// soonerOrLater mends at once half of the time, which is before any failover.
func (tr *trial) soonerOrLater(mend func()) (later func()) {
	if tr.random.IntN(2) == 0 {
		return mend
	}
	mend()
	return nil
}

func (tr *trial) loseDisk(victim *node) (mend func()) {
	var id string
	tr.whileWhole(func() {
		id = victim.record().Self
		victim.kill()
	})
	if err := os.RemoveAll(victim.storeDir()); err != nil {
		tr.t.Fatal(err)
	}
	if slices.Contains(tr.sentinels, victim) {
		// The server on its monitor line may have moved.
		victim.args = victim.args[victim.files():]
		victim.configure(monitor("main", tr.data[0], faultTimeout)...)
	}
	return tr.soonerOrLater(func() {
		victim.start()
		if tr.sentinels == nil {
			tr.forget(victim, id)
			tr.rejoin(victim)
		}
	})
}

// loseJournalTail may crash the rest of the shard too, so that the victim is the first to be back.
func (tr *trial) loseJournalTail(victim *node) (mend func()) {
	if !slices.Contains(tr.data, victim) {
		victim = tr.anyOf(tr.data)
	}
	others := without(tr.shardOf(victim), victim)[:tr.random.IntN(shardSize)]
	tr.whileWhole(func() {
		for _, n := range append(others, victim) {
			n.kill()
		}
	})
	lost := testbed.CutJournal(tr.t, victim.storeDir())
	tr.t.Logf("%s has lost %d entries, and %d others are down", victim.ip, lost, len(others))
	victim.start()
	if len(others) == 0 {
		return nil
	}
	return tr.soonerOrLater(func() { startAll(others...) })
}

// forgetMidMove kills a primary first, since one that serves cannot be forgotten.
func (tr *trial) forgetMidMove(victim *node) (mend func()) {
	pause, resume := context.WithCancel(tr.t.Context())
	defer resume()
	tr.awaitWhole()
	select {
	case tr.pauses <- pause:
	case <-time.After(testbed.Patience):
		tr.t.Fatal("no slot moves")
	}
	var id string
	tr.whileWhole(func() {
		id = victim.id()
		if victim.isPrimary() {
			victim.kill()
		}
	})
	tr.forget(victim, id)
	resume()
	if victim.Process == nil {
		victim.start()
	}
	victim.await("+OK", "CLUSTER", "RESET", []string{"SOFT", "HARD"}[tr.random.IntN(2)])
	tr.rejoin(victim)
	return nil
}

func (tr *trial) anyOf(nodes []*node) *node {
	if len(nodes) == 0 {
		nodes = tr.nodes
	}
	return nodes[tr.random.IntN(len(nodes))]
}

// wait lets between so many timeouts pass.
func (tr *trial) wait(least, most float64) {
	time.Sleep(time.Duration((least + (most-least)*tr.random.Float64()) * faultTimeout * float64(time.Millisecond)))
}

func (tr *trial) primaries() []*node {
	return slices.DeleteFunc(slices.Clone(tr.data), func(n *node) bool { return !n.isPrimary() })
}

// leaders returns the nodes that take themselves for the leader.
func (tr *trial) leaders() []*node {
	return slices.DeleteFunc(slices.Clone(tr.nodes), func(n *node) bool {
		if tr.sentinels != nil {
			return !n.do("SENTINEL", "MASTER", "main").Fits(`…"leader" ` + n.do("SENTINEL", "MYID").String() + "…")
		}
		return n.field("cluster_leader", "CLUSTER", "INFO") != n.id()
	})
}

// victim returns a primary half of the time, and otherwise the leader or any node.
func (tr *trial) victim() (victim *node, role string) {
	switch tr.random.IntN(4) {
	case 0:
		return tr.anyOf(tr.nodes), "any"
	case 1:
		return tr.anyOf(tr.leaders()), "leader"
	}
	return tr.anyOf(tr.primaries()), "primary"
}

// inject lets a fault last for up to two and a half timeouts, which is well past a lease.
func (tr *trial) inject(name string, victim *node) {
	mend := faults[name](tr, victim)
	if mend != nil || tr.cuts {
		tr.wait(0.5, 2.5)
	}
	if mend != nil {
		mend()
	}
	tr.heal()
}

func (tr *trial) awaitProgress() {
	tr.t.Helper()
	enough := tr.history.answers() + 100
	testbed.Eventually(tr.t, "clients are served again", func() bool { return tr.history.answers() > enough })
}

// finish reads every object once more, so that no loss goes unseen for want of a look.
func (tr *trial) finish() {
	tr.t.Helper()
	c := tr.newCaller(0)
	defer c.close()
	for _, object := range tr.history.objects() {
		o := operation{object: object, verb: kinds[object[:strings.Index(object, "}")+1]], a: 1 + clients}
		testbed.Eventually(tr.t, object+" is served", func() bool { return tr.perform(c, o) })
	}
}

// check judges all that the clients have done, once they have stopped.
func (tr *trial) check() {
	tr.t.Helper()
	tr.finish()
	for _, object := range tr.history.violations(tr.t) {
		tr.t.Errorf("%s is not linearizable:\n%s", object, tr.history.describe(object))
	}
	for lock, holds := range tr.history.holds {
		if err := checkHolds(holds); err != nil {
			tr.t.Errorf("%s: %v", lock, err)
		}
	}
}

var layouts = map[string]bool{"cluster": false, "sentinel": true}

// These servers have the race detector, and a short timeout. So each trial has the machine to
// itself, or they would be starved into elections before the first fault.
func TestSyncIsLinearizableUnderFaults(t *testing.T) {
	for name, sentinel := range layouts {
		t.Run(name, func(t *testing.T) {
			tr := newTrial(t, sentinel, testbed.Launch{}, syncAck...)
			t.Log("times count from", tr.history.began.Format(time.StampMilli))
			stopWork := background(t, clients, tr.work)
			stopHolds := background(t, holders, tr.holdLocks)
			stopMoves := func() {}
			names, leaders := tr.faultNames(), 0
			if !sentinel {
				stopMoves = background(t, 1, tr.reshard)
			}
			count := cmp.Or(*faultCount, len(names))
			for i := range count {
				if i%len(names) == 0 {
					tr.random.Shuffle(len(names), func(a, b int) { names[a], names[b] = names[b], names[a] })
				}
				// Some faults come before the last has been got over.
				if i == 0 || tr.random.IntN(4) > 0 {
					tr.awaitProgress()
				}
				tr.era.Store(int64(i / faultsPerEra))
				tr.wait(0, 0.2)
				victim, role := tr.victim()
				t.Logf("%v: %s %s (%s)", time.Duration(tr.history.now()), names[i%len(names)], victim.ip, role)
				tr.inject(names[i%len(names)], victim)
				if role == "leader" {
					leaders++
				}
			}
			tr.awaitProgress()
			tr.awaitWhole()
			stopMoves()
			stopHolds()
			stopWork()
			tr.compareCopies()
			tr.check()

			held, expired := tr.history.countHolds()
			if expired == 0 {
				t.Error("no lock has expired")
			}
			t.Logf("%d faults, %d aimed at the leader; %d operations answered and %d unknown; %d holds, of which %d expired; %d moves of a slot; %s",
				count, leaders, tr.history.answered, tr.history.unknown, held, expired, tr.moved.Load(), tr.promotions())
		})
	}
}

// promotions says how many there have been, counting a primary that follows itself.
func (tr *trial) promotions() string {
	count := 0
	for _, n := range tr.data {
		count += strings.Count(strings.Join(append(n.logs, n.Log()), ""), "now a primary")
	}
	return fmt.Sprint(count, " terms begun")
}

func TestTheSameCheckFindsALossWithAsync(t *testing.T) {
	t.Parallel()
	tr := newTrial(t, true, testbed.Launch{NoRace: true})
	stop := background(t, clients, tr.work)
	tr.awaitProgress()
	primary := tr.anyOf(tr.primaries())
	stallReplication(primary, without(tr.data, primary)...)
	tr.awaitProgress()
	primary.kill()
	tr.awaitProgress()
	stop()
	tr.finish()
	lost := tr.history.violations(t)
	if len(lost) == 0 {
		t.Fatal("the check passes, although the replicas had missed writes")
	}
	t.Logf("%d of %d objects are not linearizable", len(lost), len(tr.history.objects()))
}
