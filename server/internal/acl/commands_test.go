package acl_test

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

// dialAs connects as a new user, who has no password.
func dialAs(srv *testbed.Embedded, name string, rules ...string) *testbed.Client {
	c := srv.Dial()
	c.Expect("+OK", append([]string{"ACL", "SETUSER", name, "on", "nopass"}, rules...)...)
	c.Expect("+OK", "AUTH", name, "")
	return c
}

func expectDisconnected(t *testing.T, c *testbed.Client) {
	t.Helper()
	if reply, err := c.Conn.Receive(); !errors.Is(err, io.EOF) {
		t.Fatalf("got %v and error %v, want the connection closed", reply, err)
	}
}

func putText(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestDeletingAUserClosesItsConnections(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	blocked, deleter, other := dialAs(srv, "ann", "+@all", "~*"), dialAs(srv, "ann"), dialAs(srv, "bob", "+@all")
	blocked.Send("BLPOP", "list", "0")
	other.Await("…flags=b…", "CLIENT", "LIST")
	deleter.Expect(":1", "ACL", "DELUSER", "ann")
	expectDisconnected(t, deleter)
	expectDisconnected(t, blocked)
	other.Expect("+PONG", "PING")
}

func TestTakingAChannelAwayClosesItsSubscribers(t *testing.T) {
	t.Parallel()
	for subscribe, name := range map[string]string{"SUBSCRIBE": "old.1", "SSUBSCRIBE": "old.1", "PSUBSCRIBE": "old.*"} {
		srv := testbed.Start(t)
		loser, keeper := dialAs(srv, "ann", "+@all", "&old.*", "&kept"), dialAs(srv, "ann")
		loser.Expect("[… :1]", subscribe, name)
		keeper.Expect("[… :1]", subscribe, "kept")
		srv.Dial().Expect("+OK", "ACL", "SETUSER", "ann", "resetchannels", "(&kept)")
		expectDisconnected(t, loser)
		keeper.Expect(`["pong" ""]`, "PING")
	}
}

func TestDenialIsLoggedThoughItsTransactionIsUndone(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, server.Set("rollback-on-error", "yes"))
	c := dialAs(srv, "ann", "+@all", "~a")
	c.Expect("-ERR The user executing the script can't access…", "EVAL", "redis.call('set', 'a', 1) redis.call('get', 'b')", "0")
	c.Expect(":0", "EXISTS", "a")
	c.Expect(`[["count" :1 "reason" "key" "context" "lua" "object" "b" …]]`, "ACL", "LOG")
}

func TestDenialInAScriptThatRunsTwiceCountsOnce(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, server.Set("busy-reply-threshold", "0"))
	admin := srv.Dial()
	holder := srv.Dial()
	c := dialAs(srv, "ann", "+@all", "~held")
	admin.Expect(`"lib"`, "FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('hold', function() while true do end end)")
	holder.Send("FCALL", "hold", "1", "held")
	admin.Await(`…"name" "hold"…`, "FUNCTION", "STATS")
	c.Send("EVAL", "redis.pcall('get', 'denied') return redis.call('exists', 'held')", "0")
	admin.Await(`…"reruns" :1…`, "SCRIPT", "STATS")
	admin.Expect("+OK", "FUNCTION", "KILL")
	c.ExpectNext(":0")
	admin.Expect(`[["count" :1 "reason" "key" "context" "lua" "object" "denied" …]]`, "ACL", "LOG")
}

func TestSetUserKeepsPasswordsOutOfTheSlowLog(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t, server.Set("slowlog-log-slower-than", "0")).Dial()
	c.Expect("+OK", "ACL", "SETUSER", "ann", ">secret")
	c.Expect(`[[…["ACL" "SETUSER" "(redacted)" "(redacted)"]…]]`, "SLOWLOG", "GET", "1")
}

func TestGenPassGivesADigitForEveryFourBits(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t).Dial()
	first := c.Do("ACL", "GENPASS").Text
	second := c.Do("ACL", "GENPASS").Text
	short := c.Do("ACL", "GENPASS", "9").Text
	if first == second || !regexp.MustCompile(`^[0-9a-f]{64} [0-9a-f]{3}$`).MatchString(first+" "+short) {
		t.Errorf("got %q, %q and, for 9 bits, %q", first, second, short)
	}
}

func TestLoadTakesAllOfTheFileOrNothing(t *testing.T) {
	t.Parallel()
	path := putText(t, filepath.Join(t.TempDir(), "users.acl"), "user ann on >one +@all\n")
	srv := testbed.Start(t, server.Set("aclfile", path))
	admin, ann := srv.Dial(), srv.Dial()
	ann.Expect("+OK", "AUTH", "ann", "one")

	putText(t, path, "user bob on\nuser cy +nothing\n")
	admin.Expect(`-ERR …users.acl:2: rule "+nothing": Unknown command…`, "ACL", "LOAD")
	ann.Expect(`["ann" "default"]`, "ACL", "USERS")

	putText(t, path, "user bob on\n")
	admin.Expect("+OK", "ACL", "LOAD")
	admin.Expect(`["bob" "default"]`, "ACL", "USERS")
	expectDisconnected(t, ann)
}

func TestRequirePassHoldsUnlessTheDefaultUserIsDeclared(t *testing.T) {
	t.Parallel()
	path := putText(t, filepath.Join(t.TempDir(), "users.acl"), "user ann on\n")
	srv := testbed.Start(t, server.Set("aclfile", path), server.Set("requirepass", "one"))
	c := srv.Dial()
	c.Expect("-NOAUTH…", "PING")
	c.Expect("+OK", "AUTH", "one")
	putText(t, path, "user default on >two +@all\n")
	c.Expect("+OK", "ACL", "LOAD")
	c.Expect("-WRONGPASS…", "AUTH", "one")
	c.Expect("+OK", "AUTH", "two")
}

func TestOnlySavedUsersOutliveTheBinary(t *testing.T) {
	t.Parallel()
	path := putText(t, filepath.Join(t.TempDir(), "users.acl"), "user default off\nuser root on >one +@all\n")
	binary := testbed.StartBinary(t, "--aclfile", path)
	c := binary.Dial()
	c.Expect("-NOAUTH…", "PING")
	c.Expect("+OK", "AUTH", "root", "one")
	c.Expect("+OK", "ACL", "SETUSER", "saved", "on", ">two", `~it's"\xff`, "(+get", "%R~a)")
	c.Expect("+OK", "ACL", "SAVE")
	saved := c.Do("ACL", "LIST").String()
	c.Expect("+OK", "ACL", "SETUSER", "unsaved")

	binary.Restart()
	c = binary.Dial()
	c.Expect("+OK", "AUTH", "root", "one")
	c.Expect(saved, "ACL", "LIST")
}

func TestConfigRewriteKeepsUsers(t *testing.T) {
	t.Parallel()
	path := putText(t, filepath.Join(t.TempDir(), "moonsett.conf"), "# Users\nuser ann on (+get ~a)\nuser gone\n# End\n")
	srv := testbed.Start(t, server.ConfigFile(path))
	c := srv.Dial()
	c.Expect(":1", "ACL", "DELUSER", "gone")
	c.Expect("+OK", "ACL", "SETUSER", "bob", "~it's")
	c.Expect("+OK", "CONFIG", "REWRITE")
	want := "# Users\nuser ann on resetchannels -@all (~a resetchannels -@all +get)\n" +
		"user bob off \"~it's\" resetchannels -@all\n# End\n"
	if text, err := os.ReadFile(path); err != nil || !strings.HasPrefix(string(text), want) {
		t.Fatalf("got %q and error %v, want %q first", text, err, want)
	}
	c.Expect("+OK", "ACL", "SETUSER", "default", "-flushall")
	c.Expect("+OK", "CONFIG", "REWRITE")
	users := c.Do("ACL", "LIST").String()
	srv.Restart()
	srv.Dial().Expect(users, "ACL", "LIST")
}

func TestBadUsersStopTheStart(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"\nuser ann +nothing":         `moonsett.conf:2: rule "+nothing": Unknown command`,
		"user ann\nUSER ann":          "moonsett.conf:2: Duplicate user 'ann'",
		"user":                        "moonsett.conf:1: a user needs a name",
		"aclfile users.acl\nuser ann": "moonsett.conf:2: users cannot be declared beside an aclfile",
		"aclfile absent.acl":          "absent.acl",
	} {
		dir := t.TempDir()
		srv, err := server.New(server.Set("dir", dir), server.ConfigFile(putText(t, filepath.Join(dir, "moonsett.conf"), text)))
		if err == nil {
			t.Errorf("%q was accepted (Close: %v)", text, srv.Close())
		} else if !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
