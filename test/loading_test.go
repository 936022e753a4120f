package test

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/moonsett/moonsett/test/testbed"
)

// holdLoad makes the first start in dir wait, by giving it a pipe to import.
func holdLoad(t *testing.T, dir string) (pipe string) {
	t.Helper()
	pipe = filepath.Join(dir, "dump.rdb")
	if err := syscall.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	return pipe
}

// smallRDB holds the key k with the value v. Its checksum of zero means none.
const smallRDB = "REDIS0009\x00\x01k\x01v\xff\x00\x00\x00\x00\x00\x00\x00\x00"

// startLoading returns a server that listens, and loads until finish is called.
func startLoading(t *testing.T, dir string, args ...string) (srv *testbed.Binary, finish func()) {
	t.Helper()
	pipe := holdLoad(t, dir)
	srv = testbed.SpawnBinary(t, dir, args...)
	srv.AwaitLog("listening while the data loads")
	return srv, func() { writeFile(t, pipe, smallRDB) }
}

const loadingError = "-LOADING Redis is loading the dataset in memory"

func TestClientsAreToldOfTheLoadAndGoOnAfterIt(t *testing.T) {
	t.Parallel()
	port := testbed.SparePort(t)
	srv, finish := startLoading(t, t.TempDir(), "--metrics-port", port)
	expectPage := func(path string, want int, text string) {
		t.Helper()
		if status, body := testbed.Get(t, port, path); status != want || !strings.Contains(body, text) {
			t.Errorf("%s gave %d %.200q, want %d %q", path, status, body, want, text)
		}
	}
	expectPage("/healthz", http.StatusOK, "ok")
	expectPage("/readyz", http.StatusServiceUnavailable, "loading")
	expectPage("/metrics", http.StatusOK, "\nmoonsett_loading 1\n")

	c := srv.Dial()
	c.Expect(loadingError, "PING")
	c.Expect(loadingError, "SET", "k", "lost")
	c.Expect(loadingError, "MOONSETT", "LINK", "raft")
	c.Expect("-ERR wrong number of arguments for 'get' command", "GET")
	c.Expect(`…redis_version:7.0.15\r…\nloading:1\r…`, "INFO")
	c.Expect("+OK", "MULTI")
	c.Expect(loadingError, "INCR", "n")
	c.Expect("-EXECABORT Transaction discarded because of previous errors.", "EXEC")
	greeting := c.Do("HELLO", "3").String()
	c.Expect("+OK", "CLIENT", "SETNAME", "early")
	c.Expect("+OK", "SELECT", "2")
	c.Expect("+OK", "CLIENT", "SETINFO", "LIB-NAME", "test")
	id := c.Do("CLIENT", "ID").Text

	// These are each in the middle of something when the load ends.
	idle, halfway, queueing, listening, large := srv.Dial(), srv.Dial(), srv.Dial(), srv.Dial(), srv.Dial()
	write(t, halfway, "PING\r\n*2\r\n$3\r\nGET\r\n$1")
	halfway.ExpectNext(loadingError)
	queueing.Expect("+OK", "MULTI")
	queueing.Expect(loadingError, "INCR", "n")
	write(t, listening, "ECHO a\r\nSUBSCRIBE news\r\nPING\r\n")
	listening.ExpectNext(`"a"`)
	large.Expect(loadingError, "PING")
	sent := make(chan error, 1)
	go func() { sent <- large.Conn.Send("APPEND", "large", strings.Repeat("x", 300_000)) }()

	finish()
	srv.AwaitLog("ready to accept connections")
	srv.Dial().Expect(`"v"`, "GET", "k")
	idle.Expect(`…\nloading:0\r…`, "INFO")
	expectPage("/readyz", http.StatusOK, "ok")
	c.Expect("…id="+id+" … name=early … db=2 … resp=3 lib-name=test …", "CLIENT", "INFO")
	c.Expect(greeting, "HELLO", "3")
	write(t, halfway, "\r\nk\r\n")
	halfway.ExpectNext(`"v"`)
	queueing.Expect("+QUEUED", "INCR", "n")
	queueing.Expect("-EXECABORT …", "EXEC")
	listening.ExpectNext(`["subscribe" "news" :1]`)
	listening.ExpectNext(`["pong" ""]`)
	if err := <-sent; err != nil {
		t.Fatal(err)
	}
	large.ExpectNext(":300000")
	idle.Expect(":0", "EXISTS", "n")
	stop(t, srv)
}

func TestNewServerAnswersItsFirstClient(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][]string{"on disk": nil, "without a disk": {"--appendonly", "no", "--save", ""}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// The start lasts until the plugin's source comes through a pipe.
			dir := t.TempDir()
			pipe := filepath.Join(dir, "slow.lua")
			if err := syscall.Mkfifo(pipe, 0o600); err != nil {
				t.Fatal(err)
			}
			srv := testbed.SpawnBinary(t, dir, append(args, "--plugin-load", pipe)...)
			srv.AwaitLog("listening while the data loads")
			c := srv.Dial()
			c.Send("PING")
			c.Send("SET", "k", "v")
			srv.AwaitLog("still loading")
			writeFile(t, pipe, "#!lua name=slow\nredis.register_command{name='SLOW', arity=1, callback=function() return 1 end}")
			c.ExpectNext("+PONG")
			c.ExpectNext("+OK")
		})
	}
}

func TestPasswordsAndRightsHoldDuringTheLoad(t *testing.T) {
	t.Parallel()
	srv, finish := startLoading(t, t.TempDir(), "--requirepass", "secret", "--user", "reader", "on", ">pw", "~k", "+get")
	stranger, reader, admin := srv.Dial(), srv.Dial(), srv.Dial()
	stranger.Expect("-NOAUTH …", "INFO")
	stranger.Expect("-NOAUTH …", "GET", "k")
	stranger.Expect("-NOAUTH …", "HELLO", "3")
	stranger.Expect("-WRONGPASS …", "AUTH", "guess")
	reader.Expect("+OK", "AUTH", "reader", "pw")
	reader.Expect("-NOPERM …", "INFO")
	reader.Expect(loadingError, "GET", "k")
	admin.Expect("-WRONGPASS …", "HELLO", "2", "AUTH", "default", "guess")
	admin.Expect(`…"proto" :2…`, "HELLO", "2", "AUTH", "default", "secret", "SETNAME", "admin")
	admin.Expect("…loading:1…", "INFO", "persistence")

	finish()
	admin.Await("+PONG", "PING")
	admin.Expect(`"admin"`, "CLIENT", "GETNAME")
	admin.Expect(`…"reason" "auth"…`, "ACL", "LOG")
	stranger.Expect("-NOAUTH …", "GET", "k")
	reader.Expect(`"v"`, "GET", "k")
	reader.Expect("-NOPERM …", "SET", "k", "w")
}

func TestLoginWaitsIfAUserNamesACommandOfALuaPlugin(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	writeFile(t, filepath.Join(dir, "greet.lua"), "#!lua name=greeter\n"+
		"redis.register_command{name='GREET', arity=1, callback=function() return 'hello' end}")
	srv, finish := startLoading(t, dir, "--plugin-load", "greet.lua", "--requirepass", "secret", "--user", "guest", "on", ">pw", "+greet")
	stranger, guest := srv.Dial(), srv.Dial()
	stranger.Expect(loadingError, "GET", "k")
	stranger.Send("INFO")
	guest.Expect(loadingError, "GREET")
	guest.Send("AUTH", "guest", "pw")

	finish()
	stranger.ExpectNext("-NOAUTH …")
	guest.ExpectNext("+OK")
	guest.Expect(`"hello"`, "GREET")
}

func TestRequestOfAClientThatLeftDuringTheLoadNeverRuns(t *testing.T) {
	t.Parallel()
	srv, finish := startLoading(t, t.TempDir())
	for _, input := range []string{"WATCH k\r\nDEL k\r\n", "POST / HTTP/1.1\r\nDEL k\r\n"} {
		c := srv.Dial()
		write(t, c, input)
		_ = c.Conn.Conn.(*net.TCPConn).CloseWrite() // the server may have hung up
		if reply, err := c.Conn.Receive(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("%q got %v, %v", input, reply, err)
		}
	}
	finish()
	srv.Dial().Await(`"v"`, "GET", "k")
}

func TestSignalEndsALoadThatThenStartsAgain(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	srv, _ := startLoading(t, dir, "--pidfile", "pid")
	srv.AwaitLog("still loading")
	stop(t, srv)
	if !isAbsent(filepath.Join(dir, "pid")) {
		t.Error("the pidfile is still there")
	}
	if err := os.Remove(filepath.Join(dir, "dump.rdb")); err != nil {
		t.Fatal(err)
	}
	writeFile(t, filepath.Join(dir, "dump.rdb"), smallRDB)
	srv.Restart()
	srv.Dial().Expect(`"v"`, "GET", "k")
}

func TestClientLibraryWaitsOutTheLoad(t *testing.T) {
	t.Parallel()
	srv, finish := startLoading(t, t.TempDir(), "--requirepass", "secret")
	client := redis.NewClient(&redis.Options{Addr: srv.Addr, Password: "secret", DB: 1, MaxRetries: -1, ReadTimeout: testbed.Patience})
	defer func() { _ = client.Close() }() // the server is killed anyway
	if err := client.Incr(t.Context(), "n").Err(); !redis.IsLoadingError(err) {
		t.Fatalf("INCR got %v", err)
	}
	finish()
	srv.AwaitLog("ready to accept connections")
	if n, err := client.Incr(t.Context(), "n").Result(); n != 1 || err != nil || client.PoolStats().Misses != 1 {
		t.Errorf("INCR got %d, %v, with %d connections", n, err, client.PoolStats().Misses)
	}
}

func TestTLSConnectionOutlastsTheLoad(t *testing.T) {
	t.Parallel()
	authority, port := testbed.NewAuthority(t), testbed.SparePort(t)
	srv, finish := startLoading(t, t.TempDir(), append(authority.ServerArgs(), "--tls-port", port)...)
	nc, err := tls.Dial("tcp", "127.0.0.1:"+port, authority.ClientConfig(authority.Issue("client")))
	if err != nil {
		t.Fatal(err)
	}
	c := testbed.NewClient(t, nc)
	c.Expect(loadingError, "GET", "k")
	finish()
	srv.AwaitLog("ready to accept connections")
	c.Expect(`"v"`, "GET", "k")
}

func write(t *testing.T, c *testbed.Client, text string) {
	t.Helper()
	if _, err := io.WriteString(c, text); err != nil {
		t.Fatal(err)
	}
}
