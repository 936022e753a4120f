//go:build long

package replication_test

import (
	"io"
	"net"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/test/testbed"
)

// startFakePrimary answers one replica's PSYNC with some bytes, and hangs up.
func startFakePrimary(t *testing.T, answer string) (addr string) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() }) // it has nothing to flush
	go func() {
		for first := true; ; first = false {
			nc, err := l.Accept()
			if err != nil {
				return
			}
			if first {
				answerPSync(nc, answer)
			}
			nc.Close()
		}
	}()
	return l.Addr().String()
}

// answerPSync drops errors, since the replica may hang up at any point.
func answerPSync(nc net.Conn, answer string) {
	for requests := resp.NewReader(nc); ; {
		args, err := requests.Next(resp.Limits{Bulk: 100, Request: 1000})
		if err != nil || args[0] == "PSYNC" {
			break
		}
		_, _ = io.WriteString(nc, "+OK\r\n")
	}
	_, _ = io.WriteString(nc, answer)
	if half, ok := nc.(*net.TCPConn); ok {
		_ = half.CloseWrite()
	}
	_, _ = io.Copy(io.Discard, nc)
}

func TestNonsenseFromAPrimaryCostsNoData(t *testing.T) {
	t.Parallel()
	replica := moonsett(t)
	replica.Expect("+OK", "SET", "k", "v")
	// A checksum of zero is not checked.
	rdb := func(aux string) string { return "REDIS0010" + aux + "\x00\x01k\x01v\xff" + strings.Repeat("\x00", 8) }
	sized := func(s string) string { return "$" + strconv.Itoa(len(s)) + "\r\n" + s }
	id := strings.Repeat("a", 40)
	full := "+FULLRESYNC " + id + " 0\r\n"
	synced := full + sized(rdb(""))

	for _, c := range []struct{ answer, complaint string }{
		{" \r\n", "answers PSYNC"},
		{"+CONTINUE\r\n", "answers PSYNC"},
		{"+FULLRESYNC " + id + " 9223372036854775807\r\n" + sized(rdb("")), "answers PSYNC"},
		{strings.Repeat("x", 100_000), "buffer full"},
		{full + "$0\r\n", "load the snapshot"},
		{full + "$-1\r\n", "load the snapshot"},
		{full + "$9223372036854775807\r\nREDIS0010", "load the snapshot"},
		{full + "$EOF:" + id + "\r\n" + rdb("") + "aaa", "does not end where it should"},
		{full + sized(rdb("")+"more"), "does not end where it should"},
		{full + sized(rdb("\xfa\x0erepl-stream-db\x0299")), "database 99"},
		{synced + "*1\r\n$9223372036854775807\r\n", "no link"},
		{synced + "MULTI\r\nDEL k\r\n", "EOF"},
		{synced + "MULTI\r\nDEL k\r\nSELECT 99\r\nEXEC\r\n", "cannot be applied"},
		{synced + "NO-SUCH-COMMAND\r\nDEL k\r\n", "cannot be applied"},
		{synced + "EVALSHA " + id + " 0\r\nDEL k\r\n", "NOSCRIPT"},
		{synced + "SHUTDOWN\r\n", "no place"},
		{synced + "SUBSCRIBE channel\r\nBLPOP list 0\r\n", "no link"},
	} {
		logged := len(replica.Server.Log())
		replica.Follow(testbed.StartProxy(t, startFakePrimary(t, c.answer)))
		complains := func(log string) bool {
			return strings.Contains(log[logged:], c.complaint) && strings.Contains(log[logged:], replica.Link.Port+" reason")
		}
		if err := replica.Server.WatchLog("complains of "+c.complaint, complains); err != nil {
			t.Fatal(err)
		}
		replica.Expect(`"v"`, "GET", "k")
	}
	replica.Expect("[]", "PUBSUB", "CHANNELS")
}

func TestNonsenseFromAReplicaHarmsNoOther(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t)
	primary.Expect(":1", "INCR", "n")
	id := primary.Info("master_replid")
	primary.Expect("-ERR value is not an integer…", "PSYNC", id, "x")
	primary.Expect("-ERR PSYNC FAILOVER can't be sent to a master.", "PSYNC", id, "1", "FAILOVER")
	replica.Expect("-ERR PSYNC FAILOVER replid must match my replid.", "PSYNC", "other", "1", "FAILOVER")
	for _, offset := range []string{"-9223372036854775808", "0", "9223372036854775807"} {
		c := primary.Dial()
		c.Send("PSYNC", id, offset)
		c.Send("REPLCONF", "ACK")
		c.Send("SET", "n", "ignored")
		primary.AwaitInfo("connected_slaves", "2")
		c.Close()
		primary.AwaitInfo("connected_slaves", "1")
	}
	primary.ExpectInfo("sync_partial_err", "3")
	primary.Expect(":2", "INCR", "n")
	primary.ExpectCopies(replica)
}
