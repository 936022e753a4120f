//go:build long

package cluster_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// repoint does to a sentinel what Kubernetes operators do.
func (n *node) repoint(primary *node, options ...string) {
	n.f.t.Helper()
	n.do("SENTINEL", "REMOVE", "main") // it may not have that yet
	n.expect("+OK", "SENTINEL", "MONITOR", "main", primary.ip, port, "2")
	if len(options) > 0 {
		n.expect("+OK", append([]string{"SENTINEL", "SET", "main"}, options...)...)
	}
}

// reconfigure restarts a node with another config file.
func (n *node) reconfigure(lines ...string) {
	n.f.t.Helper()
	n.kill()
	n.args = n.args[n.files():]
	n.configure(lines...).start()
}

func TestSentinelCommandsAnswerAsRedisDoes(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"moonsett", "redis-server"} {
		t.Run(program, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t)
			s, absent := f.prepare("--sentinel", "--protected-mode", "no").configure(), f.prepare()
			if program != "moonsett" {
				s.program = testbed.Require(t, program)
			}
			s.spawn()
			s.await("[]", "SENTINEL", "MASTERS")
			events := s.listen()
			for _, line := range []string{
				"monitor main HOST 7000 0 => -ERR Quorum must be 1 or greater.",
				"monitor main HOST 7000 x => -ERR Invalid quorum",
				"monitor main HOST x 1 => -ERR Invalid port",
				"monitor main HOST 70000 1 => -ERR Invalid port number.",
				"monitor main localhost 7000 1 => -ERR Invalid IP address or hostname specified",
				"set main quorum 1 => -ERR No such master with that name",
				"monitor main HOST 7000 2 => +OK",
				"monitor main HOST 7000 2 => -ERR Duplicate master name.",
				"set main quorum 0 => -ERR Invalid argument '0' for SENTINEL SET 'quorum'",
				"set main address x => -ERR Unknown option or number of arguments for SENTINEL SET 'address'",
				"set main parallel-syncs 1 quorum => -ERR Unknown option or number of arguments for SENTINEL SET 'quorum'",
				"set main notification-script /bin/true => -ERR Reconfiguration of scripts path is denied for security reasons…",
				"set main client-reconfig-script /bin/true => -ERR Reconfiguration of scripts path is denied for security reasons…",
				"set main auth-pass secret quorum 3 down-after-milliseconds 1000 => +OK",
				`master main => ["name" "main" "ip" "HOST" "port" "7000" "runid" "" "flags" "…master,disconnected" …"quorum" "3"…]`,
				"replicas main => []",
				"sentinels main => []",
				"pending-scripts => []",
				"flushconfig => +OK",
				"info-cache other => []",
				"is-master-down-by-addr HOST x 0 * => -ERR value is not an integer or out of range",
				"config set x y => -ERR Invalid argument 'x' to SENTINEL CONFIG SET",
				"config set announce-port x => -ERR Invalid value 'x' to SENTINEL CONFIG SET 'announce-port'",
				"config get => -ERR Only SENTINEL CONFIG GET <option> / SET <option> <value> are supported.",
				"config set resolve-hostnames yes => +OK",
				`config get * => ["resolve-hostnames" "yes" "announce-hostnames" "no" "announce-ip" "" "announce-port" "0" "sentinel-user" "" "sentinel-pass" ""]`,
			} {
				request, want, _ := strings.Cut(strings.ReplaceAll(line, "HOST", absent.ip), " => ")
				s.await(want, strings.Fields("sentinel "+request)...)
			}
			primary := asPrimary(absent)
			events.hears("+monitor "+primary+" quorum 2", "+set "+primary+" auth-pass ******", "+set "+primary+" quorum 3", "+sdown "+primary)
			s.expect(fmt.Sprintf("%q", "# Sentinel\r\nsentinel_masters:1\r\nsentinel_tilt:0\r\nsentinel_tilt_since_seconds:-1\r\n"+
				"sentinel_running_scripts:0\r\nsentinel_scripts_queue_length:0\r\nsentinel_simulate_failure_flags:0\r\n"+
				"master0:name=main,status=sdown,address="+absent.addr()+",slaves=0,sentinels=1\r\n"), "INFO", "sentinel")
			s.expect("+OK", "SENTINEL", "REMOVE", "main")
			events.hears("-monitor " + primary)
			s.expect("-ERR No such master with that name", "SENTINEL", "REMOVE", "main")
			s.expect("*nil", "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
		})
	}
}

func TestAnOperatorRepointsSentinelsAgainAndAgain(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	const password = "s3cret\xff"
	auth := []string{"--requirepass", password, "--masterauth", password}
	primary := f.prepare(auth...)
	data := []*node{primary, f.prepare(auth...).configure(slaveOf(primary)), f.prepare(auth...).configure(slaveOf(primary))}
	for _, n := range data {
		n.password = password
	}
	placeholder := monitor("main", f.prepare(), hasty)
	sentinels := []*node{f.prepare("--sentinel").configure(placeholder...), f.prepare("--sentinel").configure(placeholder...), f.prepare("--sentinel")}
	startAll(append(sentinels, data...)...)

	repointAll := func() {
		for _, s := range sentinels {
			s.repoint(primary, "auth-pass", password, "down-after-milliseconds", fmt.Sprint(patient))
		}
		awaitGroup(primary, sentinels)
	}
	repointAll()
	writer := primary.dial().Conn
	stopWriting := background(t, 1, func(ctx context.Context, _ int) {
		for want := int64(1); ctx.Err() == nil; want++ {
			if reply, err := writer.Do("INCR", "n"); err != nil || reply.Int() != want {
				t.Errorf("write %d gets %s, %v", want, reply, err)
				return
			}
		}
	})
	repointAll()
	repointAll()
	stopWriting()

	sentinels[2].expect("+OK", "SENTINEL", "SET", "main", "quorum", "3", "parallel-syncs", "4")
	sentinels[0].await(`…"down-after-milliseconds" "60000"…"quorum" "3"…`, "SENTINEL", "MASTER", "main")
	s := sentinels[2]
	s.kill()
	s.start().await(`…"quorum" "3" "failover-timeout" "180000" "parallel-syncs" "4"…`, "SENTINEL", "MASTER", "main")
	s.await(`["main" [[:0 "…role:master…"] …]]`, "SENTINEL", "INFO-CACHE") // so it still has the password
	info, err := os.Stat(filepath.Join(s.storeDir(), "cluster-"+port, "sentinel.json"))
	if err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the file of options: %v, %v", info, err)
	}

	for _, s := range sentinels {
		s.expect("+OK", "SENTINEL", "REMOVE", "main")
	}
	sentinels[0].kill()
	sentinels[0].start().expect("[]", "SENTINEL", "MASTERS")
	primary.await("+OK", "SET", "k", "v")
	primary.await(`…"num-other-sentinels" "0"…`, "SENTINEL", "MASTER", "main")
	primary.expect("-ERR This server is not a sentinel…", "SENTINEL", "REMOVE", "main")
}

func TestTheLaterOfAnEditAndACommandWins(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	primary, _, s := f.trio("", "")
	shows := func(downAfter, quorum, failoverTimeout int) {
		t.Helper()
		s.await(fmt.Sprintf(`…"down-after-milliseconds" "%d"…"quorum" "%d" "failover-timeout" "%d"…`, downAfter, quorum, failoverTimeout),
			"SENTINEL", "MASTER", "main")
	}
	s.expect("+OK", "SENTINEL", "SET", "main", "quorum", "1", "down-after-milliseconds", "1600")
	shows(1600, 1, 60000)
	s.reconfigure(monitor("main", primary, 1700)...)
	shows(1700, 1, 60000)

	// Another has its say once, when it is new.
	other := f.prepare("--sentinel").configure(monitor("main", primary, 1800)...).start()
	shows(1800, 2, 60000)
	s.expect("+OK", "SENTINEL", "SET", "main", "down-after-milliseconds", "1900")
	shows(1900, 2, 60000)
	other.kill()
	other.start().expect("+OK", "SENTINEL", "SET", "main", "failover-timeout", "5000")
	shows(1900, 2, 5000)
}

func TestANamePassesToAnotherServerOnlyOnceItsOwnAreDown(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	data, sentinels := f.classic(hasty)
	s, fresh := sentinels[0], f.add()
	fresh.expect("+OK", "SET", "k", "restored")
	events := sentinels[1].listen()
	s.repoint(fresh)
	s.await(`…"problem" "`+fresh.addr()+` is not among the servers of main…`, "SENTINEL", "MASTER", "main")
	s.await(addressOf(data[0]), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
	for _, n := range data {
		n.kill()
	}
	events.hears("+switch-master main … " + fresh.ip + " " + port)
	for _, s := range sentinels {
		s.await(addressOf(fresh), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
	}
	fresh.await(`"restored"`, "GET", "k")
}

func TestASentinelMovesToAnotherGroup(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	left, _, s := f.trio("", "")
	joined, _, other := f.trio("", "")
	s.repoint(joined)
	s.await(addressOf(joined), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
	other.await(`…"num-other-sentinels" "1"…`, "SENTINEL", "MASTER", "main")
	s.kill()
	left.await("[]", "SENTINEL", "SENTINELS", "main")
	left.await("+OK", "SET", "k", "v")
}

func TestSentinelsGiveTheAnnouncedAddresses(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	if os.Getenv(inNamespace) == "" {
		t.Skip("only a network namespace has a localhost of its own")
	}
	primary := f.prepare()
	replica := f.prepare("--replica-announce-ip", "localhost").configure(slaveOf(primary))
	replica.ip = "127.0.0.1"
	s := f.prepare("--sentinel").configure(monitor("main", primary, patient)...)
	startAll(f.nodes...)
	const byName, byIP = `[["name" "localhost:7000" "ip" "localhost" …`, `[["name" "127.0.0.1:7000" "ip" "127.0.0.1" …`
	s.await(byName, "SENTINEL", "REPLICAS", "main")
	s.expect("+OK", "SENTINEL", "CONFIG", "SET", "resolve-hostnames", "yes")
	s.await(byIP, "SENTINEL", "REPLICAS", "main")
	s.expect("+OK", "SENTINEL", "CONFIG", "SET", "announce-hostnames", "yes")
	s.await(byName, "SENTINEL", "REPLICAS", "main")
}
