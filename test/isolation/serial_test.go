package isolation

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

var (
	ops     = flag.Int("ops", testbed.Scaled(30_000, 5000), "how many commands, scripts and transactions each test runs")
	program = flag.String("program", "", "the path of the moonsett command to test, if not this version")
	seed    = flag.Uint64("seed", 0, "the seed of the random choices; 0 picks one")
)

// perRound is how much each client does between two barriers. Rounds are short to keep the search small.
const perRound = 8

// Each round has all the features of its mix, and some of the optional ones. The narrow
// mixes meet their own faults sooner, and name them.
var mixes = []struct {
	name               string
	features, optional feature
	percent            int // of the operations
}{
	{"watch", watch, scriptsInMulti, 4},
	{"expiry", expiry, watch | scriptsInMulti, 10},
	{"clock", clock, scriptsInMulti, 6},
	{"totals", totals, scriptsInMulti, 6},
	{"messages", messages, scriptsInMulti, 6},
	{"scripts", scripts | scriptsInMulti, 0, 6},
	{"functions", functions | scriptsInMulti, 0, 6},
	{"plugins", plugins, scriptsInMulti, 6},
	{"rights", rights, watch | scriptsInMulti, 6},
	{"notifications", messages | notifications, expiry | scriptsInMulti, 6},
	{"kills", kills, scriptsInMulti, 4},
	{"mixed", 0, everything, 34},
}

func TestOneSerialOrderExplainsEveryReply(t *testing.T) {
	t.Parallel()
	server := testbed.Launch{Program: *program}.Start(t)
	runMixes(t, server.Addr, *ops, func(f feature) feature { return f })
}

// Redis has one thread, so a failure here is a fault of the model.
func TestTheModelAgreesWithRedis(t *testing.T) {
	t.Parallel()
	runMixes(t, testbed.StartRedis(t), *ops/4, func(f feature) feature {
		if f&expiry != 0 {
			f &^= scriptsInMulti
		}
		return f&^plugins | runningTTLs
	})
}

// runMixes runs each until its first failure. allowed drops the features that the server lacks.
func runMixes(t *testing.T, addr string, ops int, allowed func(feature) feature) {
	t.Helper()
	chosen := *seed
	if chosen == 0 {
		chosen = rand.Uint64()
	}
	t.Logf("-seed %d", chosen)
	for i, mix := range mixes {
		t.Run(mix.name, func(t *testing.T) {
			rng, c := rand.New(rand.NewPCG(chosen, uint64(i))), newCrowd(t, addr)
			for round := 0; round*workers*perRound < ops*mix.percent/100; round++ {
				features := allowed(mix.features | (mix.optional|apart)&feature(rng.Uint()))
				if err := check(c.round(rng, features)); err != nil {
					t.Fatalf("-seed %d, round %d: %v", chosen, round, err)
				}
			}
		})
	}
}

// A crowd is the connections of all clients, and one that prepares each round.
type crowd struct {
	t     *testing.T
	addr  string
	admin *testbed.Client
	conns [clients]*testbed.Conn
	turns int // of a script's loop in a millisecond

	victimID string
}

func newCrowd(t *testing.T, addr string) *crowd {
	t.Helper()
	c := &crowd{t: t, addr: addr, admin: testbed.Dial(t, addr)}
	c.admin.Expect("+OK", "ACL", "SETUSER", "guest", "on", ">secret", "+@all", "allchannels")
	for i := range c.conns {
		c.connect(i)
	}
	// The fastest try is the one that was least disturbed.
	const turns = 50_000
	for range 4 {
		began := time.Now()
		c.admin.Expect("[:0 :0]", cmd("EVAL 0").with(cmd("SPIN %d", turns)).request()...)
		c.turns = max(c.turns, int(turns*time.Millisecond/time.Since(began)))
	}
	return c
}

func (c *crowd) connect(client int) {
	conn := testbed.Dial(c.t, c.addr)
	conn.Expect("+OK", "SELECT", fmt.Sprint(databaseOf(client)))
	if isGuest(client) {
		conn.Expect("+OK", "AUTH", "guest", "secret")
	}
	if client == victim {
		c.victimID = conn.Do("CLIENT", "ID").Text
	}
	c.conns[client] = conn.Conn
}

// reset brings the server to the model's zero state.
func (c *crowd) reset(features feature) {
	c.admin.Expect("+OK", "FLUSHALL")
	c.admin.Expect("+OK", "SCRIPT", "FLUSH")
	c.admin.Expect("+OK", "ACL", "SETUSER", "guest", "+set", "allkeys")
	if features&functions != 0 {
		c.admin.Expect(`"library"`, cmd("FUNCTION LOAD REPLACE 0").request()...)
	}
	if features&plugins != 0 {
		c.admin.Expect(`"plugin"`, cmd("PLUGIN LOAD REPLACE 0").request()...)
	}
}

// round has all clients play at once, and returns what happened.
func (c *crowd) round(rng *rand.Rand, features feature) *history {
	// Replies and messages take another path when they wait for the disk.
	policy, events := []string{"always", "no", "no", "no"}[rng.IntN(4)], ""
	if features&notifications != 0 {
		events = "K$g" // a key may expire in the background, at no place in the order
	}
	c.admin.Expect("+OK", "CONFIG", "SET", "appendfsync", policy, "notify-keyspace-events", events)
	c.reset(features)
	var h history
	var all [clients]client
	var playing sync.WaitGroup
	for i, conn := range c.conns {
		w := workload{Rand: rand.New(rand.NewPCG(rng.Uint64(), 0)), client: i, features: features, turns: c.turns, victimID: c.victimID}
		all[i] = client{workload: w, conn: conn, history: &h}
		playing.Go(all[i].play)
	}
	playing.Wait()
	for i := range all {
		all[i].finish()
		if all[i].err != nil {
			c.t.Fatal(all[i].err)
		}
	}
	if features&kills != 0 {
		_ = c.conns[victim].Close() // it is most likely dead
		c.connect(victim)
	}
	return &h
}
