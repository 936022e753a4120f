package test

import (
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

const storeDir = "moonsett-data"

func TestStartLogsAddressFolderAndDurability(t *testing.T) {
	t.Parallel()
	srv := testbed.StartBinary(t)
	expectText(t, srv.Log(), "address="+srv.Addr, filepath.Join(srv.Dir, storeDir), "appendfsync always")
}

func TestHelpAndVersionStartNoServer(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	expectText(t, run(t, dir, 0, "--help"), "Usage: moonsett [config-file]", "--sentinel", "--store-dir", `--port (default "6379")`)
	expectText(t, run(t, dir, 0, "--version"), "Moonsett ", "Redis 7.0.15")
	expectEmpty(t, dir)
}

func TestCommandLineOverridesTheConfigFile(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "moonsett.conf")
	writeFile(t, file, "# A comment.\nstore-dir \"my data\"\ndatabases 2\nappendfsync no\n")
	srv := testbed.StartBinary(t, file, "--appendfsync", "everysec")
	expectText(t, srv.Log(), filepath.Join(srv.Dir, "my data"), "appendfsync everysec")
	c := srv.Dial()
	c.Expect("+OK", "SELECT", "1")
	c.Expect("-ERR DB index is out of range", "SELECT", "2")
}

func TestBadSettingIsNamed(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "bad.conf")
	writeFile(t, file, "databases 2\nappendfsink always\n")
	for _, test := range []struct{ args, want []string }{
		{[]string{"--appendfsink", "always"}, []string{"appendfsink"}},
		{[]string{"--appendfsync", "sometimes"}, []string{"appendfsync", "everysec"}},
		{[]string{"--databases"}, []string{"databases"}},
		{[]string{"--dir", "absent"}, []string{"dir:", "absent"}},
		{[]string{file}, []string{"bad.conf:2", "appendfsink"}},
		{[]string{"absent.conf"}, []string{"absent.conf"}},
	} {
		dir := t.TempDir()
		expectText(t, refusal(t, dir, test.args...), test.want...)
		expectEmpty(t, dir)
	}
}

func TestSecondServerOnAFolderIsRefused(t *testing.T) {
	t.Parallel()
	srv := testbed.StartBinary(t)
	srv.Dial().Expect("+OK", "SET", "before", "1")
	expectText(t, refusal(t, srv.Dir), "store-dir", "in use")
	srv.Dial().Expect("+OK", "SET", "after", "2")
	srv.Restart()
	srv.Dial().Expect(`["1" "2"]`, "MGET", "before", "after")
}

func TestTakenPortIsNamed(t *testing.T) {
	t.Parallel()
	_, port, _ := net.SplitHostPort(testbed.StartBinary(t).Addr)
	expectText(t, run(t, t.TempDir(), 1, "--port", port), "port "+port, "in use")
}

func TestNewerFormatIsRefusedAndLeftIntact(t *testing.T) {
	t.Parallel()
	srv := testbed.StartBinary(t)
	srv.Dial().Expect("+OK", "SET", "k", "v")
	srv.Kill()
	file := filepath.Join(srv.Dir, storeDir, "FORMAT")
	format, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	writeFile(t, file, "moonsett store format 999\n")
	expectText(t, refusal(t, srv.Dir), "store-dir", "format version 999", "newer release")

	writeFile(t, file, string(format))
	srv.Restart()
	srv.Dial().Expect(`"v"`, "GET", "k")
}

func TestOneDirectiveAloneNeverTurnsTheDiskOff(t *testing.T) {
	t.Parallel()
	for durability, args := range map[string][]string{
		"appendfsync everysec": {"--appendonly", "no"},
		"appendfsync always":   {"--save", ""},
	} {
		srv := testbed.StartBinary(t, args...)
		expectText(t, srv.Log(), durability)
		srv.Dial().Expect("+OK", "SET", "k", "v")
		stop(t, srv)
		srv.Restart()
		srv.Dial().Expect(`"v"`, "GET", "k")
	}
}

func TestAppendonlyNoWithEmptySaveStoresNothing(t *testing.T) {
	t.Parallel()
	srv := testbed.StartBinary(t, "--appendonly", "no", "--save", "")
	expectText(t, srv.Log(), "folder=none", "data is lost")
	srv.Dial().Expect("+OK", "SET", "k", "v")
	stop(t, srv)
	expectEmpty(t, srv.Dir)
	srv.Restart()
	srv.Dial().Expect("$nil", "GET", "k")
}

func TestRequirepassGuardsTheData(t *testing.T) {
	t.Parallel()
	srv := testbed.StartBinary(t, "--requirepass", "open sesame")
	c := srv.Dial()
	c.Expect("-NOAUTH …", "SET", "k", "v")
	c.Expect("-NOAUTH …", "SHUTDOWN")
	c.Expect("-WRONGPASS …", "AUTH", "open")
	c.Expect("+OK", "AUTH", "open sesame")
	c.Expect("$nil", "GET", "k")
	stop(t, srv)
	if strings.Contains(srv.Log(), "sesame") {
		t.Error("the password is in the log")
	}
}

func TestShutdownAnswersAPipelineInFlight(t *testing.T) {
	t.Parallel()
	for way, shutDown := range map[string]func(*testbed.Binary){
		"SIGTERM":  func(srv *testbed.Binary) { srv.Signal(syscall.SIGTERM) },
		"SHUTDOWN": func(srv *testbed.Binary) { srv.Dial().Send("SHUTDOWN") },
	} {
		for _, policy := range []string{"always", "everysec"} {
			t.Run(way+"/"+policy, func(t *testing.T) {
				t.Parallel()
				srv := testbed.StartBinary(t, "--appendfsync", policy, "--shutdown-timeout", "600")
				expectOrderlyShutdown(t, srv, shutDown)
			})
		}
	}
}

func expectOrderlyShutdown(t *testing.T, srv *testbed.Binary, shutDown func(*testbed.Binary)) {
	t.Helper()
	// The requests arrive in one piece. The replies do not fit into the sockets,
	// and stay unread until the shutdown is under way.
	const rounds = 32
	c, long := srv.Dial(), strings.Repeat("x", 1<<20)
	c.Expect("+OK", "SET", "long", long)
	if _, err := io.WriteString(c, strings.Repeat("INCR n\r\nGET long\r\n", rounds)); err != nil {
		t.Fatal(err)
	}
	srv.Dial().Await(":1", "EXISTS", "n")
	shutDown(srv)
	srv.AwaitLog("shutting down")

	for i := range rounds {
		c.ExpectNext(":" + strconv.Itoa(i+1))
		if got := c.Receive(); got.Text != long {
			t.Fatalf("GET %d answered %.40s", i+1, got)
		}
	}
	if _, err := c.Conn.Receive(); !errors.Is(err, io.EOF) {
		t.Errorf("the connection ended with %v", err)
	}
	if status := srv.Wait(); status != 0 {
		t.Errorf("exit status %d", status)
	}
	srv.Restart()
	srv.Dial().Expect(strconv.Quote(strconv.Itoa(rounds)), "GET", "n")
}

// stop shuts the server down, which must go well.
func stop(t *testing.T, srv *testbed.Binary) {
	t.Helper()
	if status := srv.Terminate(); status != 0 {
		t.Fatalf("exit status %d after SIGTERM", status)
	}
}

// run runs moonsett in dir, expects an exit status, and returns what it printed.
func run(t *testing.T, dir string, want int, args ...string) string {
	t.Helper()
	p, err := testbed.Spawn(dir, append([]string{testbed.Launch{}.Path(t)}, args...)...)
	if err != nil {
		t.Fatal(err)
	}
	defer p.Kill()
	if status, err := p.Wait(); err != nil || status != want {
		t.Fatalf("moonsett %q: exit status %d, %v; want %d\n%s", args, status, err, want, p.Log())
	}
	return p.Log()
}

// refusal is run for a server that must not start. It listens before it loads, so
// it gets a port: another, if some test has taken that one.
func refusal(t *testing.T, dir string, args ...string) string {
	t.Helper()
	for {
		port := testbed.SparePort(t)
		if text := run(t, dir, 1, append(args, "--port", port)...); !strings.Contains(text, ", port "+port+":") {
			return text
		}
	}
}

func expectText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func expectEmpty(t *testing.T, dir string) {
	t.Helper()
	if files, err := os.ReadDir(dir); err != nil || len(files) > 0 {
		t.Errorf("the folder should be empty, but holds %v, %v", files, err)
	}
}

func writeFile(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}
