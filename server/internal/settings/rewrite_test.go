package settings_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

func startWithConfigFile(t *testing.T, text string) (srv *testbed.Embedded, path string) {
	t.Helper()
	path = servertest.SavedAs(t, text)
	return testbed.Start(t, server.ConfigFile(path)), path
}

func rewritten(t *testing.T, c *testbed.Client, path string) string {
	t.Helper()
	c.Expect("+OK", "CONFIG", "REWRITE")
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestRewriteKeepsCommentsAndOrder(t *testing.T) {
	t.Parallel()
	srv, path := startWithConfigFile(t, "# It's mine.\r\nMAXMEMORY 1gb\n\n  #port 1\nlua-time-limit 9\nmaxmemory 2gb\n# The end")
	c := srv.Dial()
	c.Expect("+OK", "CONFIG", "SET", "maxmemory", "3000000", "slowlog-max-len", "7")
	want := "# It's mine.\nmaxmemory 3000000\n\n  #port 1\nbusy-reply-threshold 9\n# The end\n" +
		"\n# Added by CONFIG REWRITE\ndir " + srv.Dir + "\nslowlog-max-len 7\n"
	for range 2 {
		if got := rewritten(t, c, path); got != want {
			t.Fatalf("got\n%s\nwant\n%s", got, want)
		}
	}
}

func TestRewrittenSettingsComeBack(t *testing.T) {
	t.Parallel()
	srv, path := startWithConfigFile(t, "save 900 1\nsave 300 10\nnotify-keyspace-events KEA\n")
	for _, settings := range [][]string{
		{"save", "100 5 200 1", "client-output-buffer-limit", "pubsub 1mb 2kb 3", "hash-max-ziplist-value", "1kb"},
		{"notify-keyspace-events", "", "maxmemory-policy", "allkeys-lfu", "slowlog-log-slower-than", "-1"},
		{"save", "", "appendonly", "no"},
	} {
		c := srv.Dial()
		c.Expect("+OK", append([]string{"CONFIG", "SET"}, settings...)...)
		c.Expect("+OK", "SET", "k", "v")
		want := c.Do("CONFIG", "GET", "*").String()
		rewritten(t, c, path)
		srv.Restart()
		srv.Dial().Expect(want, "CONFIG", "GET", "*")
		srv.Dial().Expect(`"v"`, "GETDEL", "k")
	}
}

func TestNoValueBreaksOutOfItsDirective(t *testing.T) {
	t.Parallel()
	srv, path := startWithConfigFile(t, "")
	c := srv.Dial()
	for _, password := range []string{
		"x\nmaxmemory 1\r\n", `"a' \x41\`, "#'", " \t", "\x00\xff\xef\xbb\xbfé\u2028", "# Added by CONFIG REWRITE",
	} {
		c.Expect("+OK", "CONFIG", "SET", "requirepass", password)
		if text := rewritten(t, c, path); strings.Count(text, "\n") != 4 {
			t.Fatalf("the password %q gives\n%s", password, text)
		}
		srv.Restart()
		c = srv.Dial()
		c.Expect("-NOAUTH…", "PING")
		c.Expect("+OK", "AUTH", password)
	}
}

func TestRewriteReportsWhyItCannot(t *testing.T) {
	t.Parallel()
	testbed.Start(t).Dial().Expect("-ERR The server is running without a config file", "CONFIG", "REWRITE")
	srv, path := startWithConfigFile(t, "")
	if err := os.RemoveAll(filepath.Dir(path)); err != nil {
		t.Fatal(err)
	}
	srv.Dial().Expect("-ERR Rewriting config file: …no such file or directory", "CONFIG", "REWRITE")
}

func TestRewriteLeavesIncludedUsersWhereTheyAre(t *testing.T) {
	t.Parallel()
	included := servertest.SavedAs(t, "user ann on >pw +ping\n")
	srv, path := startWithConfigFile(t, "include "+included+"\n")
	c := srv.Dial()
	c.Expect("+OK", "ACL", "SETUSER", "bob")
	if text := rewritten(t, c, path); strings.Contains(text, "user ann") {
		t.Fatalf("ann is declared twice:\n%s", text)
	}
	srv.Restart()
	c = srv.Dial()
	c.Expect(`["ann" "bob" "default"]`, "ACL", "USERS")
	refusal := "-ERR Rewriting config file: " + included + ":1: the user has changed…"
	c.Expect("+OK", "ACL", "SETUSER", "ann", "off")
	c.Expect(refusal, "CONFIG", "REWRITE")
	c.Expect(":1", "ACL", "DELUSER", "ann")
	c.Expect(refusal, "CONFIG", "REWRITE")
}
