//go:build long

package cluster_test

import (
	"archive/zip"
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// Each archive in testdata/groups holds the store-dirs of a group that a release ran until all its
// nodes were killed. Every later release must carry on from them, so none is ever replaced. They
// are made by the release that testbed.Released builds, in a few minutes, with
//
//	go test -tags long ./test/cluster -run OfEarlierReleases -write-groups 201a1f7
var writeGroups = flag.String("write-groups", "", "the name of the release, for new archives in testdata/groups")

const (
	keptGroups = "testdata/groups"
	factsFile  = "facts.json"
)

// groupFacts is what a kept group chose by itself.
type groupFacts struct {
	IDs   []string
	Token int64 // of the lock that is held
}

// A keptGroup is a kind of group, and the life that it has had.
type keptGroup struct {
	// prefix is that of its addresses, which are in its files. No other fleet has it.
	prefix  string
	prepare func(*fleet)
	live    func(*fleet) (token int64)
	verify  func(*fleet, groupFacts)
}

func TestGroupsOfEarlierReleasesCarryOn(t *testing.T) {
	t.Parallel()
	for kind, g := range map[string]keptGroup{
		"cluster":  {"127.251.1.", prepareKeptCluster, liveAsCluster, verifyKeptCluster},
		"sentinel": {"127.251.2.", prepareKeptSentinels, liveAsSentinels, verifyKeptSentinels},
	} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			if *writeGroups != "" {
				g.write(t, filepath.Join(keptGroups, kind+"-"+*writeGroups+".zip"))
			}
			archives, err := filepath.Glob(filepath.Join(keptGroups, kind+"-*.zip"))
			if err != nil || len(archives) == 0 {
				t.Fatalf("there are no archives: %v", err)
			}
			for _, archive := range archives {
				t.Run(filepath.Base(archive), func(t *testing.T) { g.carryOn(t, archive) })
			}
		})
	}
}

func (g keptGroup) newFleet(t *testing.T, launch testbed.Launch) *fleet {
	t.Helper()
	f := newFleet(t, syncAck...)
	f.prefix, f.launch = g.prefix, launch
	g.prepare(f)
	return f
}

func (g keptGroup) write(t *testing.T, archive string) {
	t.Helper()
	f := g.newFleet(t, testbed.Launch{Program: testbed.Released(t)})
	startAll(f.nodes...)
	facts := groupFacts{Token: g.live(f)}
	for _, n := range f.nodes {
		n.kill()
		facts.IDs = append(facts.IDs, n.record().Self)
	}
	if err := f.pack(archive, facts); err != nil {
		t.Fatal(err)
	}
}

func (g keptGroup) carryOn(t *testing.T, archive string) {
	t.Helper()
	f := g.newFleet(t, testbed.Launch{})
	facts, err := f.unpack(archive)
	if err != nil {
		t.Fatal(err)
	}
	startAll(f.nodes...)
	g.verify(f, facts)
	for _, n := range f.nodes {
		n.awaitRise()
	}
}

// awaitSnapshots makes changes until so many voters have a snapshot of Raft's log.
func (f *fleet) awaitSnapshots(voters int, change func(i int)) {
	f.t.Helper()
	const enough = 1024
	for i := range enough {
		change(i)
	}
	testbed.Eventually(f.t, "the voters have snapshots", func() bool {
		return voters <= len(slices.DeleteFunc(slices.Clone(f.nodes), func(n *node) bool {
			found, _ := filepath.Glob(filepath.Join(n.storeDir(), "cluster*/raft-*/snapshots/*[0-9]")) // the pattern is sound
			return found == nil
		}))
	})
}

const forAges = "1000000000000"

func constantPlugin(name string) string {
	return fmt.Sprintf("#!lua name=%s\nredis.register_command{name = '%[1]s.NAME', arity = 1, callback = function() return '%[1]s' end}", name)
}

func prepareKeptCluster(f *fleet) {
	for range 4 {
		f.prepare("--cluster-enabled", "yes", "--cluster-node-timeout", fmt.Sprint(patient))
	}
}

// liveAsCluster fails over both shards, loads plugins, and leaves a slot in mid-move in each
// direction. Half of that is in the snapshot, and half only in the log.
func liveAsCluster(f *fleet) (token int64) {
	f.t.Helper()
	f.join(f.nodes, 2)
	oldA, a, oldB, b := f.nodes[0], f.nodes[1], f.nodes[2], f.nodes[3]
	oldA.expect("+OK", "MSET", low+"stays", "1", low+"goes", "2")
	oldB.expect("+OK", "MSET", high+"stays", "3", high+"goes", "4")
	a.expect("+OK", "CLUSTER", "FAILOVER")
	oldA.follows(a)
	a.expect(`"early"`, "PLUGIN", "LOAD", constantPlugin("early"))
	a.expect(`"dropped"`, "PLUGIN", "LOAD", constantPlugin("dropped"))
	beginMove(a, oldB)
	migrate(a, oldB, low+"goes")
	f.awaitSnapshots(3, func(i int) { a.expect("+OK", "CLUSTER", []string{"DELSLOTS", "ADDSLOTS"}[i%2], "0") })

	b.expect("+OK", "CLUSTER", "FAILOVER")
	oldB.follows(b)
	b.expect(`"late"`, "PLUGIN", "LOAD", constantPlugin("late"))
	b.expect("+OK", "PLUGIN", "UNLOAD", "dropped")
	b.expect("+OK", "CLUSTER", "SETSLOT", "0", "NODE", b.id())
	a.expect("+OK", "CLUSTER", "SETSLOT", slotOf(high), "IMPORTING", b.id())
	b.expect("+OK", "CLUSTER", "SETSLOT", slotOf(high), "MIGRATING", a.id())
	migrate(b, a, high+"goes")

	visitor := f.add(a.args...)
	visitor.expect("+OK", "CLUSTER", "MEET", a.ip, port)
	visitor.expect("+OK", "CLUSTER", "RESET")
	visitor.kill()
	f.nodes = without(f.nodes, visitor)
	a.awaitVoters(3)
	a.inSync(1)
	b.inSync(1)
	return a.do("LOCK.ACQUIRE", keptLock, "first", forAges).Int()
}

// keptLock is in the first half of the slots, and in none that moves.
const keptLock = "{f}lock"

func verifyKeptCluster(f *fleet, facts groupFacts) {
	f.t.Helper()
	oldA, a, oldB, b := f.nodes[0], f.nodes[1], f.nodes[2], f.nodes[3]
	entry := func(i int) string { return fmt.Sprintf(`[%q :%s %q []]`, f.nodes[i].ip, port, facts.IDs[i]) }
	for i, n := range f.nodes {
		n.expect(strconv.Quote(facts.IDs[i]), "CLUSTER", "MYID")
		n.await("…cluster_state:ok…cluster_known_nodes:4…", "CLUSTER", "INFO")
		n.await(fmt.Sprintf("[[:0 :0 %s %s] [:1 :8191 %s %s] [:8192 :16383 %[1]s %[2]s]]", entry(3), entry(2), entry(1), entry(0)), "CLUSTER", "SLOTS")
		n.await(`"early"`, "early.NAME")
		n.await(`"late"`, "late.NAME")
		n.await("[$nil]", "COMMAND", "INFO", "dropped.NAME")
	}
	oldA.follows(a)
	oldB.follows(b)
	a.expect(fmt.Sprintf("…[%s->-%s] [%s-<-%[2]s]…", slotOf(low), facts.IDs[3], slotOf(high)), "CLUSTER", "NODES")
	b.expect(fmt.Sprintf("…[%s-<-%s] [%s->-%[2]s]…", slotOf(low), facts.IDs[1], slotOf(high)), "CLUSTER", "NODES")
	a.await(`"1"`, "GET", low+"stays")
	a.await(redirect("ASK", low, b), "GET", low+"goes")
	b.await(`"3"`, "GET", high+"stays")
	b.await(redirect("ASK", high, a), "GET", high+"goes")
	importer := a.dial()
	importer.Expect("+OK", "ASKING")
	importer.Expect(`"4"`, "GET", high+"goes")

	endMove(a, b)
	b.expect(`["1" "2"]`, "MGET", low+"stays", low+"goes")
	a.inSync(1)
	oldA.expect("+OK", "CLUSTER", "FAILOVER")
	a.follows(oldA)
	verifyKeptLock(oldA, facts)
}

func verifyKeptLock(primary *node, facts groupFacts) {
	primary.f.t.Helper()
	primary.await(fmt.Sprint(":", facts.Token), "LOCK.ACQUIRE", keptLock, "first", forAges)
	primary.expect(":1", "LOCK.RELEASE", keptLock, "first")
	if token := primary.do("LOCK.ACQUIRE", keptLock, "second", forAges); token.Int() <= facts.Token {
		primary.f.t.Errorf("the token %s follows %d", token, facts.Token)
	}
}

func prepareKeptSentinels(f *fleet) {
	primary := f.prepare()
	for range 2 {
		f.prepare().configure(slaveOf(primary))
	}
	for range 3 {
		f.prepare("--sentinel").configure(monitor("main", primary, patient)...)
	}
}

// liveAsSentinels has one failover in the snapshot, and one only in the log.
func liveAsSentinels(f *fleet) (token int64) {
	f.t.Helper()
	data, sentinels := f.nodes[:3], f.nodes[3:]
	s := sentinels[0]
	setPriority := func(n *node, priority int) {
		n.expect("+OK", "CONFIG", "SET", "replica-priority", fmt.Sprint(priority))
		s.await(fmt.Sprintf(`…"slave-priority" "%d"…`, priority), "SENTINEL", "REPLICAS", "main")
	}
	failOver := func(from, to *node, priority int) {
		setPriority(to, priority)
		s.expect("+OK", "SENTINEL", "FAILOVER", "main")
		from.follows(to)
		to.inSync(2)
	}
	awaitGroup(data[0], sentinels)
	data[0].expect("+OK", "SET", "first", "1")
	data[0].expect(`"early"`, "PLUGIN", "LOAD", constantPlugin("early"))
	failOver(data[0], data[1], 20)
	data[1].expect("+OK", "SET", "second", "2")
	f.awaitSnapshots(3, func(i int) { setPriority(data[0], 200+i) })
	failOver(data[1], data[2], 10)
	data[2].expect(":1", "MOVE", "second", "5")
	return data[2].do("LOCK.ACQUIRE", keptLock, "first", forAges).Int()
}

func verifyKeptSentinels(f *fleet, facts groupFacts) {
	f.t.Helper()
	data, sentinels := f.nodes[:3], f.nodes[3:]
	for i, n := range f.nodes {
		n.expect(strconv.Quote(facts.IDs[i]), "SENTINEL", "MYID")
		n.await(addressOf(data[2]), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
	}
	awaitGroup(data[2], sentinels)
	for _, want := range []string{`"quorum" "2"`, fmt.Sprintf(`"down-after-milliseconds" "%d"`, patient)} {
		sentinels[0].expect("…"+want+"…", "SENTINEL", "MASTER", "main")
	}
	data[0].follows(data[2])
	data[1].follows(data[2])
	for _, n := range data {
		n.await(`"1"`, "GET", "first")
		n.expect(`"early"`, "early.NAME")
		c := n.dial()
		c.Expect("+OK", "SELECT", "5")
		c.Expect(`"2"`, "GET", "second")
	}

	sentinels[0].expect("+OK", "SENTINEL", "FAILOVER", "main")
	testbed.Eventually(f.t, "a replica is promoted", func() bool { return slices.ContainsFunc(data[:2], (*node).isPrimary) })
	verifyKeptLock(primaryAmong("probe", data[:2]...), facts)
}

// pack has a folder for each node's address. It leaves out the zeros at the end of each file, whose
// comment is its size.
func (f *fleet) pack(archive string, facts groupFacts) error {
	var packed bytes.Buffer
	w := zip.NewWriter(&packed)
	add := func(name string, data []byte) error {
		file, err := w.CreateHeader(&zip.FileHeader{Name: name, Method: zip.Deflate, Comment: strconv.Itoa(len(data))})
		if err == nil {
			_, err = file.Write(bytes.TrimRight(data, "\x00"))
		}
		return err
	}
	text, err := json.MarshalIndent(facts, "", "\t")
	err = errors.Join(err, add(factsFile, text))
	for _, n := range f.nodes {
		store := os.DirFS(n.storeDir())
		err = errors.Join(err, fs.WalkDir(store, ".", func(name string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() || name == "BALLAST" {
				return err
			}
			data, err := fs.ReadFile(store, name)
			return errors.Join(err, add(path.Join(n.ip, name), data))
		}))
	}
	if err := errors.Join(err, w.Close()); err != nil {
		return err
	}
	file, err := os.OpenFile(archive, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o644)
	if err != nil {
		return err
	}
	_, err = packed.WriteTo(file)
	return errors.Join(err, file.Close())
}

func (f *fleet) unpack(archive string) (facts groupFacts, err error) {
	r, err := zip.OpenReader(archive)
	if err != nil {
		return facts, err
	}
	dir := f.t.TempDir()
	err = os.CopyFS(dir, r)
	for _, file := range r.File {
		err = errors.Join(err, os.Truncate(filepath.Join(dir, file.Name), testbed.Reply{Text: file.Comment}.Int()))
	}
	for _, n := range f.nodes {
		err = errors.Join(err, os.Rename(filepath.Join(dir, n.ip), n.storeDir()))
	}
	text, readErr := fs.ReadFile(r, factsFile)
	return facts, errors.Join(err, readErr, json.Unmarshal(text, &facts), r.Close())
}
