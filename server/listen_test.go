package server_test

import (
	"crypto/tls"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

// spawn runs the command with no port but those that flags give.
func spawn(t *testing.T, dir string, flags ...string) *testbed.Process {
	t.Helper()
	p, err := testbed.Spawn(dir, append([]string{testbed.Launch{}.Path(t), "--port", "0"}, flags...)...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Kill)
	return p
}

func expectLog(t *testing.T, p *testbed.Process, text string) {
	t.Helper()
	if err := p.AwaitLog(text); err != nil {
		t.Fatal(err)
	}
}

// socketPath is short, since a socket's path may have only about 100 bytes.
func socketPath(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "ms") //nolint:usetesting // its name holds the test's
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return filepath.Join(dir, "s")
}

func dialUnix(t *testing.T, from *net.UnixAddr, path string) *testbed.Client {
	t.Helper()
	nc, err := net.DialUnix("unix", from, &net.UnixAddr{Name: path})
	if err != nil {
		t.Fatal(err)
	}
	return testbed.NewClient(t, nc)
}

func TestUnixSocketAloneServesAndOutlivesAKill(t *testing.T) {
	t.Parallel()
	dir, path := t.TempDir(), socketPath(t)
	flags := []string{"--unixsocket", path, "--unixsocketperm", "660", "--protected-mode", "yes", "--tcp-backlog", "511"}
	first := spawn(t, dir, flags...)
	expectLog(t, first, "ready to accept")
	if info, err := os.Stat(path); err != nil || info.Mode() != fs.ModeSocket|0o660 {
		t.Fatalf("the socket is %v, %v", info, err)
	}
	c := dialUnix(t, &net.UnixAddr{Name: path + "\nid=7"}, path)
	c.Expect(`"id=1 addr=`+path+`:0 laddr=`+path+`:0 … flags=U …"`, "CLIENT", "LIST")
	c.Expect("+OK", "SET", "k", "v")

	expectLog(t, spawn(t, t.TempDir(), flags...), "address already in use")
	first.Kill()
	second := spawn(t, dir, flags...)
	expectLog(t, second, "ready to accept")
	dialUnix(t, nil, path).Expect(`"v"`, "GET", "k")
	second.Signal(syscall.SIGTERM)
	expectLog(t, second, "stopped")
	if _, err := os.Stat(path); err == nil {
		t.Error("the socket was left behind")
	}
}

func TestUnixSocketReplacesNoOtherFile(t *testing.T) {
	t.Parallel()
	path := socketPath(t)
	if err := os.WriteFile(path, []byte("precious"), 0o600); err != nil {
		t.Fatal(err)
	}
	expectLog(t, spawn(t, t.TempDir(), "--unixsocket", path), "unixsocket: ")
	if data, _ := os.ReadFile(path); string(data) != "precious" {
		t.Errorf("the file holds %q", data)
	}
}

func TestTLSPortAloneServes(t *testing.T) {
	t.Parallel()
	authority := testbed.NewAuthority(t)
	port := testbed.SparePort(t)
	expectLog(t, spawn(t, t.TempDir(), append(authority.ServerArgs(), "--tls-port", port)...), "ready to accept")
	nc, err := tls.Dial("tcp", "127.0.0.1:"+port, authority.ClientConfig(authority.Issue("client")))
	if err != nil {
		t.Fatal(err)
	}
	testbed.NewClient(t, nc).Expect("…tcp_port:"+port+`\r…`, "INFO", "server")
}

func TestProtectedModeRefusesOtherHostsUntilThereIsAPassword(t *testing.T) {
	t.Parallel()
	srv, l := testbed.Start(t, server.Set("protected-mode", "yes")), servertest.ListenOnLoopback(t)
	servertest.AlsoServe(t, srv, servertest.FarListener{Listener: l})
	near, far := srv.Dial(), testbed.Dial(t, l.Addr().String())
	far.Expect("-DENIED …protected mode…", "SET", "k", "v")
	servertest.ExpectHangUp(t, far)
	near.Expect(":0", "DBSIZE")
	servertest.AwaitFigure(near, "rejected_connections", 1)

	near.Expect("+OK", "CONFIG", "SET", "requirepass", "secret")
	testbed.Dial(t, l.Addr().String()).Expect("+OK", "AUTH", "secret")
}

func TestServerThatIsOpenToOtherHostsWarnsAndServes(t *testing.T) {
	t.Parallel()
	var log testbed.Log
	srv, l := testbed.Start(t, server.Logger(slog.New(slog.NewTextHandler(&log, nil)))), servertest.ListenOnLoopback(t)
	servertest.AlsoServe(t, srv, servertest.FarListener{Listener: l})
	testbed.Dial(t, l.Addr().String()).Expect("+PONG", "PING")
	if log.Count("anyone who can reach this address") != 1 {
		t.Errorf("the log is:\n%s", log.String())
	}
}

func TestMaxClientsRefusesTheNextUntilOneLeaves(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(t *testing.T, dial func() *testbed.Client) { //nolint:thelper // it is the test
		c, other := dial(), dial()
		id := other.Do("CLIENT", "ID").Text
		c.Expect("+OK", "CONFIG", "SET", "maxclients", "2")
		// These are more than can be turned away politely at once.
		var extras [100]*testbed.Client
		for i := range extras {
			extras[i] = dial()
		}
		for _, extra := range extras {
			extra.ExpectNext("-ERR max number of clients reached")
			servertest.ExpectHangUp(t, extra)
		}
		servertest.AwaitFigure(c, "maxclients", 2)
		servertest.AwaitFigure(c, "rejected_connections", int64(len(extras)))
		c.Expect(":1", "CLIENT", "KILL", "ID", id)
		dial().Expect("+PONG", "PING")
	})
}

func TestClientsLeaveFilesForTheStore(t *testing.T) {
	t.Parallel()
	srv := testbed.Launch{Wrapper: []string{testbed.Require(t, "prlimit"), "--nofile=200"}}.Start(t)
	c := srv.Dial()
	most := servertest.InfoFigure(c, "maxclients")
	srv.AwaitLog("maxclients is lowered")
	if most < 50 || most > 150 {
		t.Fatalf("maxclients is %d", most)
	}
	for range most - 1 {
		srv.Dial().Expect("+PONG", "PING")
	}
	srv.Dial().ExpectNext("-ERR max number of clients reached")
	c.Expect("+OK", "SAVE")
}

func TestTimeoutDropsOnlyIdleClients(t *testing.T) {
	t.Parallel()
	srv, replica := testbed.Start(t, servertest.Unsynced), testbed.Start(t, servertest.Unsynced).Dial()
	replica.Follow(srv.Addr)
	replica.Expect("+OK", "CONFIG", "SET", "timeout", "1")
	blocked := servertest.BlockOn(srv.Dial, "BLPOP", "list", "0")
	subscriber := srv.Dial()
	monitor := srv.Dial()
	subscriber.Expect(`["subscribe" "news" :1]`, "SUBSCRIBE", "news")
	monitor.Expect("+OK", "MONITOR")
	c, idle := srv.Dial(), srv.Dial()
	id := idle.Do("CLIENT", "ID").Text
	c.Expect("+OK", "CONFIG", "SET", "timeout", "1")
	c.Await(`""`, "CLIENT", "LIST", "ID", id)
	servertest.ExpectHangUp(t, idle)

	c.Expect("…flags=O …", "CLIENT", "LIST")
	c.Expect(":1", "PUBLISH", "news", "hello")
	c.Expect(":1", "RPUSH", "list", "v")
	blocked.ExpectNext(`["list" "v"]`)
	blocked.Expect("+PONG", "PING")
	c.Expect(`…sync_full:1\r\nsync_partial_ok:0…`, "INFO", "stats")
}

// A tappedListener shows the test the server's end of each connection.
type tappedListener struct {
	net.Listener
	accepted chan net.Conn
}

func (l tappedListener) Accept() (net.Conn, error) {
	nc, err := l.Listener.Accept()
	if err == nil {
		l.accepted <- nc
	}
	return nc, err
}

func TestKeepAliveFollowsItsSetting(t *testing.T) {
	t.Parallel()
	srv, l := testbed.Start(t), tappedListener{servertest.ListenOnLoopback(t), make(chan net.Conn, 1)}
	servertest.AlsoServe(t, srv, l)
	for seconds, want := range map[string]bool{"0": false, "60": true} {
		srv.Dial().Expect("+OK", "CONFIG", "SET", "tcp-keepalive", seconds)
		testbed.Dial(t, l.Addr().String()).Expect("+PONG", "PING")
		socket, err := (<-l.accepted).(*net.TCPConn).SyscallConn()
		if err != nil {
			t.Fatal(err)
		}
		var on int
		_ = socket.Control(func(fd uintptr) { on, err = syscall.GetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_KEEPALIVE) })
		if err != nil || (on != 0) != want {
			t.Errorf("tcp-keepalive %s: SO_KEEPALIVE is %d, %v", seconds, on, err)
		}
	}
}

func TestReplicaConnectsFromItsSourceAddress(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has all of 127.0.0.0/8")
	}
	primary, replica := testbed.Start(t), testbed.Start(t).Dial()
	replica.Expect("-ERR …must be an IP address", "CONFIG", "SET", "bind-source-addr", "nowhere")
	replica.Expect("+OK", "CONFIG", "SET", "bind-source-addr", "127.0.0.2")
	replica.Follow(primary.Addr)
	primary.Dial().Expect("… addr=127.0.0.2:…", "CLIENT", "LIST", "TYPE", "replica")
}

func TestUsersTextStaysOnItsLine(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t, servertest.Unsynced).Dial()
	c.Expect("+OK", "SET", "k", "v")
	for _, text := range []string{"x\r\nforged:1", "x\nforged:1", "x\rforged:1", "x forged=1"} {
		for _, args := range [][]string{
			{text, text}, {"CLIENT", text}, {"CLIENT", "SETNAME", text}, {"CLIENT", "SETINFO", "LIB-NAME", text},
			{"CLIENT", "SETINFO", text, "v"}, {"HELLO", "2", "SETNAME", text}, {"HELLO", "2", text}, {"CONFIG", "SET", text, text},
			{"ACL", "SETUSER", text, "on", "nopass", "+@all"}, {"ACL", "SETUSER", "u", text}, {"AUTH", text, text},
			{"REPLCONF", "ip-address", text}, {"EXPIRE", "k", "1", text}, {"XGROUP", "CREATECONSUMER", text, text, text},
			{"EVAL", "return redis.error_reply(ARGV[1])", "0", text}, {"EVAL", "error(ARGV[1])", "0", text},
		} {
			if r := c.Do(args...); r.Type != '-' || strings.ContainsAny(r.Text, "\r\n") {
				t.Errorf("%q: got %s", args, r)
			}
			c.Expect("+PONG", "PING")
		}
	}
	forged := regexp.MustCompile(`(?m)(^|[ \r])forged`)
	for _, shown := range []string{c.Do("INFO", "everything").Text, c.Do("CLIENT", "LIST").Text} {
		if forged.MatchString(shown) {
			t.Errorf("a field was forged in:\n%s", shown)
		}
	}
}
