//go:build long && !race

package durability

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// A scene is something that a server does, during which a call fails or the power is cut.
type scene struct {
	name string
	args []string
	// prepare leaves the server running, or held.
	prepare func(*trial)
	// act returns the first error, since the server may end at any point.
	act func(*trial) error
	// verify starts the server again and checks it. If nil, that is restart.
	verify func(*trial)
}

func (sc scene) inCluster() bool { return slices.Contains(sc.args, "--cluster-enabled") }

const bufferedWrites = "--journal-direct-io"

// buffered returns the scene with a journal that is written through the page cache.
func (sc scene) buffered() scene {
	sc.name += "-buffered"
	sc.args = slices.Concat(sc.args, []string{bufferedWrites, "no"})
	return sc
}

func (sc scene) isBuffered() bool { return slices.Contains(sc.args, bufferedWrites) }

// inBothWays adds buffered forms to scenes: of all, or of those in which the journal has most to do.
func inBothWays(scenes []scene, all bool) []scene {
	for _, sc := range scenes {
		if all || slices.Contains([]string{underLoad.name, inFold.name, inRecovery.name, inHugeRecovery.name}, sc.name) {
			scenes = append(scenes, sc.buffered())
		}
	}
	return scenes
}

// A trial is one run of a scene, on a new store.
type trial struct {
	*server
	scene
	rng  *rand.Rand
	load load

	// stopped is set once the server has been told to stop.
	stopped bool
	// others are the other servers on the disk.
	others []*server
	// id is that of a cluster's only node, once it has said that it has the slots.
	id string
	// primary is the trial of the server that a replica copies.
	primary *trial
}

func (sc scene) begin(t *testing.T, rng *rand.Rand, disk *testbed.LoopDisk) *trial {
	t.Helper()
	tr := &trial{server: newServer(t, disk, sc.args...), scene: sc, rng: rng, load: newLoad(rng)}
	sc.prepare(tr)
	return tr
}

// end checks the store that the scene has left.
func (tr *trial) end() {
	if tr.verify == nil {
		tr.restart()
	} else {
		tr.verify(tr)
	}
}

func (tr *trial) nodes() []*server { return append([]*server{tr.server}, tr.others...) }

var (
	underLoad    = scene{name: "load", prepare: (*trial).fill, act: (*trial).work}
	inFold       = scene{name: "fold", prepare: (*trial).fill, act: (*trial).fold}
	inCompaction = scene{name: "compaction", prepare: (*trial).fillRows, act: (*trial).compact}
	inFirstStart = scene{name: "first-start", prepare: (*trial).hold, act: (*trial).serve}
	inRecovery   = scene{name: "recovery", prepare: (*trial).crash, act: (*trial).serve}
	inStop       = scene{name: "stop", prepare: (*trial).fill, act: (*trial).stop}
	// This one ends before any new write, whose sync might make up for one that the start left out.
	inHugeRecovery = scene{name: "huge-recovery", prepare: (*trial).crashInHuge, act: (*trial).open}
	// With so little memory a segment is full at 4 MB, and the next is made of a spare file.
	inFullSegments = scene{name: "full-segments", args: []string{"--maxmemory", "64mb"}, prepare: (*trial).start, act: (*trial).fillSegments}
)

// The scenes of a cluster of one node.
var (
	clusterArgs = []string{"--cluster-enabled", "yes"}

	inClusterStart    = scene{name: "cluster-first-start", args: clusterArgs, prepare: (*trial).hold, act: (*trial).serveAndStop}
	inClusterRecovery = scene{name: "cluster-recovery", args: clusterArgs, prepare: (*trial).crash, act: (*trial).serveAndStop}
	inClusterChange   = scene{name: "cluster-change", args: clusterArgs, prepare: (*trial).start, act: (*trial).serveAndStop}
)

// work puts a round of load on the server.
func (tr *trial) work() error { return tr.load.run(tr.addr(), 10) }

func (tr *trial) fillSegments() error { return tr.load.runSteady(tr.addr()) }

func (tr *trial) save() error {
	_, err := tr.do("SAVE")
	return err
}

// fill starts the server, and leaves it with data both in the rows and in the journal.
func (tr *trial) fill() {
	tr.spawn()
	must(tr.t, tr.serve())
	must(tr.t, tr.save())
	must(tr.t, tr.work())
}

// fillRows leaves nothing to fold, so that the first files of a compaction are its own.
func (tr *trial) fillRows() {
	tr.fill()
	must(tr.t, tr.save())
}

// open waits until a server that is starting answers, and audits it.
func (tr *trial) open() error {
	tr.Resume()
	err := tr.awaitReady()
	if err == nil && tr.inCluster() {
		err = tr.takeSlots()
	}
	if err != nil {
		return err
	}
	return tr.load.audit(tr.addr())
}

func (tr *trial) serve() error {
	if err := tr.open(); err != nil {
		return err
	}
	return tr.work()
}

// takeSlots gives a lone node all slots. Once it has them, it must keep them and its id.
func (tr *trial) takeSlots() error {
	id, err := tr.do("CLUSTER", "MYID")
	if err != nil {
		return err
	}
	if tr.id == "" {
		if _, err := tr.do("CLUSTER", "ADDSLOTSRANGE", "0", "16383"); err != nil && !strings.Contains(err.Error(), "already busy") {
			return err
		}
		tr.id = id.Text
	}
	if id.Text != tr.id {
		return fmt.Errorf("%w: the node was %s, and is now %s", errWrongData, tr.id, id.Text)
	}
	return tr.await("cluster_state:ok", "CLUSTER", "INFO")
}

// fold forces one, under load.
func (tr *trial) fold() error {
	worked := make(chan error)
	go func() { worked <- tr.work() }()
	return errors.Join(tr.save(), <-worked)
}

// compact forces a compaction, under load, and waits until it has ended, well or not.
func (tr *trial) compact() error {
	_, err := tr.do("BGREWRITEAOF")
	if err == nil {
		err = tr.work()
	}
	if err == nil {
		err = tr.await("aof_rewrite_in_progress:0", "INFO", "persistence")
	}
	return err
}

// stop sends SIGTERM, and waits for the end.
func (tr *trial) stop() error {
	tr.stopped = true
	tr.Signal(syscall.SIGTERM)
	status, err := tr.Wait()
	must(tr.t, err)
	if status != 0 {
		return fmt.Errorf("exit status %d", status)
	}
	return nil
}

func (tr *trial) serveAndStop() error {
	if err := tr.serve(); err != nil {
		return err
	}
	return tr.stop()
}

func (tr *trial) crash() { tr.killBeforeSync(tr.work) }

func (tr *trial) crashInHuge() { tr.killBeforeSync(func() error { return tr.load.runHuge(tr.addr()) }) }

// journalSyncs are the calls that make an entry of the journal durable. pwritev is its direct write.
const journalSyncs = "fdatasync,pwritev"

// killBeforeSync ends a server just before it syncs the journal, and holds the next. An entry that
// goes through the page cache has been written by then.
func (tr *trial) killBeforeSync(write func() error) {
	tr.fill()
	tr.strace("-e", "trace="+journalSyncs, "-e", "inject="+journalSyncs+":error=EIO:signal=KILL")
	if write() == nil {
		tr.t.Fatal("writes were acknowledged without a sync")
	}
	tr.hold()
}

// restart must find all that was acknowledged, and be able to go on.
func (tr *trial) restart() {
	tr.t.Helper()
	tr.spawn()
	if err := tr.serve(); err != nil {
		tr.t.Fatalf("after the restart: %v", err)
	}
}
