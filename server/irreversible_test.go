package server_test

import (
	"net"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

// A silentPeer takes a connection, and answers nothing until the test hangs up on it.
type silentPeer struct {
	t *testing.T
	net.Listener
}

func newSilentPeer(t *testing.T) silentPeer {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	return silentPeer{t, l}
}

// reached returns once the server has called.
func (p silentPeer) reached() (hangUp func()) {
	p.t.Helper()
	nc, err := p.Accept()
	if err != nil {
		p.t.Fatal(err)
	}
	hangUp = func() { _, _ = p.Close(), nc.Close() }
	p.t.Cleanup(hangUp)
	return hangUp
}

func TestAKillIsAnsweredAfterWhatCannotBeUndone(t *testing.T) {
	t.Parallel()
	s, target := newStage(t), newSilentPeer(t)
	killer, bystander := s.Dial(), s.Dial()
	s.c.Expect("+OK", "SET", "k", "v")
	id := s.slow.Do("CLIENT", "ID").Text
	s.slow.Send(servertest.MigrateTo(target.Addr().String(), "k", "0")...)
	hangUp := target.reached()
	killer.Send("CLIENT", "KILL", "ID", id)
	killer.Send("INFO", "commandstats")
	servertest.ExpectHangUp(t, s.slow)

	s.c.Expect("+OK", "SET", "other", "v")
	s.c.Expect(":1", "CLIENT", "KILL", "ID", bystander.Do("CLIENT", "ID").Text)
	hangUp()
	killer.ExpectNext(":1")
	killer.ExpectNext("…cmdstat_migrate:calls=1,…")
}

// CLUSTER MEET holds no slot, so no lock makes these wait.
func TestARevocationOrPauseIsAnsweredAfterWhatCannotBeUndone(t *testing.T) {
	t.Parallel()
	for _, forbid := range []string{"ACL SETUSER u -@admin", "ACL DELUSER u", "CLIENT KILL USER u", "CLIENT PAUSE 1 ALL"} {
		t.Run(forbid, func(t *testing.T) {
			s, peer := newStage(t, server.Set("cluster-enabled", "yes")), newSilentPeer(t)
			s.c.Expect("+OK", "ACL", "SETUSER", "u", "on", "nopass", "+@all")
			s.slow.Expect("+OK", "AUTH", "u", "")
			s.c.Expect("+OK", "CONFIG", "RESETSTAT")
			host, port, _ := net.SplitHostPort(peer.Addr().String())
			s.slow.Send("CLUSTER", "MEET", host, port)
			hangUp := peer.reached()
			admin, words := s.Dial(), strings.Fields(forbid)
			admin.Send(words...)
			admin.Send("INFO", "commandstats")
			s.c.Await(strings.ToLower("…cmdstat_"+words[0]+"|"+words[1]+":calls=1,…"), "INFO", "commandstats")
			hangUp()
			admin.Receive()
			admin.ExpectNext("…cmdstat_cluster|meet:calls=1,…")
		})
	}
}

func TestClientsMayKillThemselvesAndEachOther(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	s.slow.Expect(":1", "CLIENT", "KILL", "ID", s.slow.Do("CLIENT", "ID").Text, "SKIPME", "NO")
	for range 100 {
		a, b := s.Dial(), s.Dial()
		idA, idB := a.Do("CLIENT", "ID").Text, b.Do("CLIENT", "ID").Text
		a.Send("CLIENT", "KILL", "ID", idB)
		_ = b.Conn.Send("CLIENT", "KILL", "ID", idA) // it may be dead already
		_, errA := a.Conn.Receive()
		_, errB := b.Conn.Receive()
		if (errA == nil) == (errB == nil) {
			t.Fatalf("just one must survive, but they get %v and %v", errA, errB)
		}
	}
}

func TestAKillDoesNotWaitForAnOverdueScript(t *testing.T) {
	t.Parallel()
	s := newStage(t, server.Set("lua-time-limit", "200"))
	s.slow.Send("EVAL", "redis.call('dbsize') while true do end", "1", "a")
	testbed.Eventually(t, "the kill is refused", func() bool { return s.c.Do("CLIENT", "KILL", "ID", "999999").Fits("-BUSY …") })
	s.c.Expect("+OK", "SCRIPT", "KILL")
	s.slow.ExpectNext("-ERR Script killed…")
	s.c.Expect(":0", "CLIENT", "KILL", "ID", "999999")
}
