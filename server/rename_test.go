package server_test

import (
	"strings"
	"testing"

	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

func rename(from, to string) server.Option { return server.Set("rename-command", from, to) }

func TestRenamedCommandAnswersOnlyToItsNewName(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("ab", 64)
	args := []string{
		"--rename-command", "FLUSHALL", "", "--rename-command", "config", long,
		"--rename-command", "GET", "spare", "--rename-command", "STRLEN", "get", "--rename-command", "spare", "strlen",
	}
	for name, start := range map[string]testbed.Starter{"moonsett": testbed.StartNode, "redis": testbed.StartRedisNode} {
		t.Run(name, func(t *testing.T) {
			c := start(t, args...)
			c.Expect("-ERR unknown command 'FLUSHALL', with args beginning with: ", "FLUSHALL")
			c.Expect("-ERR unknown command '', with args beginning with: ", "")
			c.Expect("-ERR unknown command 'CONFIG'…", "CONFIG", "GET", "databases")
			c.Expect("-ERR unknown command…", long[:100], "GET", "databases")
			c.Expect(`["databases" "16"]`, strings.ToUpper(long), "GET", "databases")
			c.Expect("+OK", "SET", "k", "abc")
			c.Expect(":3", "GET", "k")
			c.Expect(`"abc"`, "STRLEN", "k")
			c.Expect("-ERR wrong number of arguments for 'strlen' command", "GET")
			c.Expect("-ERR Unknown Redis command called from script…", "EVAL", "redis.call('flushall')", "0")
			c.Expect(":3", "EVAL", "return redis.call('get', 'k')", "0")
			servertest.ExecAll(c.Client, `[:3 "abc"]`, "GET k", "STRLEN k")

			c.Expect("+OK", "ACL", "SETUSER", "default", "-get", "-flushall")
			c.Expect("-NOPERM this user has no permissions to run the 'get' command", "STRLEN", "k")
		})
	}
}

func TestBadRenameStopsTheStart(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"rename-command nothing x":                      ":1: rename-command: there is no such command",
		"rename-command config|get x":                   ":1: rename-command: there is no such command",
		"rename-command get x\nrename-command get y":    ":2: rename-command: there is no such command",
		"rename-command get set":                        ":1: rename-command: another command has the new name",
		"rename-command get x\nrename-command strlen X": ":2: rename-command: another command has the new name",
	} {
		path := servertest.SavedAs(t, text)
		if _, err := server.New(server.Set("dir", t.TempDir()), server.ConfigFile(path)); err == nil || err.Error() != path+want {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestNewNameStaysSecret(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, rename("EVAL", "s3cret1"), rename("AUTH", "s3cret2"), rename("KEYS", ""), server.Set("slowlog-log-slower-than", "0"))
	c, monitor := srv.Dial(), srv.Dial()
	monitor.Expect("+OK", "MONITOR")
	c.Expect(":1", "s3cret1", "return 1", "0")
	monitor.ExpectNext(`+… "eval" "return 1" "0"`)
	c.Expect("-WRONGPASS…", "s3cret2", "ann", "s3cret")
	monitor.ExpectNext(`+… "auth" "(redacted)" "(redacted)"`)
	for _, command := range []string{"SLOWLOG GET", "ACL LOG", "COMMAND", "CLIENT LIST", "INFO all", "CONFIG GET *"} {
		if shown := c.Do(strings.Fields(command)...).String(); strings.Contains(shown, "s3cret") {
			t.Errorf("%s shows a new name", command)
		}
	}
	if strings.Contains(c.Do("COMMAND").String(), `["keys" :2`) {
		t.Error("COMMAND lists a command that has no name")
	}
}

func TestGoPluginKeepsTheOriginalNames(t *testing.T) {
	t.Parallel()
	bump := plugins.Command{
		Name: "P.BUMP", Arity: 2, Keys: plugins.Keys{First: 1}, Flags: plugins.Write,
		Run: func(c plugins.Call) (any, error) { return c.Do("INCR", c.Args()[1]) },
	}
	srv := testbed.Start(t, rename("INCR", ""), server.Plugins(plugins.Plugin{Name: "p", Commands: []plugins.Command{bump}}))
	srv.Dial().Expect(":1", "P.BUMP", "k")
}

func TestReplicasNeedNotKnowTheNewNames(t *testing.T) {
	t.Parallel()
	primary := testbed.StartNode(t, "--rename-command", "RPUSH", "push", "--rename-command", "EVAL", "run", "--rename-command", "DEL", "")
	replica := primary.AddReplica(testbed.StartNode)
	primary.Expect(":1", "push", "list", "a")
	primary.Expect(":2", "run", "return redis.call('push', KEYS[1], 'b')", "1", "list")
	primary.Expect(":1", "run", "return redis.call('incr', KEYS[1])", "1", "n")
	primary.Expect("+OK", "SET", "k", "v")
	primary.Expect(":1", "EXPIRE", "k", "-1")
	primary.ExpectCopies(replica)
	primary.ExpectInfo("sync_full", "1")
}

func TestReplicaAppliesWhatItKeepsFromItsClients(t *testing.T) {
	t.Parallel()
	primary := testbed.StartNode(t)
	replica := primary.AddReplica(testbed.StartNode, "--rename-command", "FLUSHALL", "", "--rename-command", "INCR", "bump")
	primary.Expect("+OK", "SET", "k", "v")
	primary.Expect("+OK", "FLUSHALL")
	primary.Expect(":1", "EVAL", "return redis.call('incr', KEYS[1])", "1", "n")
	primary.ExpectCopies(replica)
	primary.ExpectInfo("sync_full", "1")
}

func TestReplicaLogsNoPasswordThatItsPrimaryRepeats(t *testing.T) {
	t.Parallel()
	link := testbed.StartNode(t, "--rename-command", "AUTH", "").NewLink()
	replica := testbed.StartBinary(t, "--replicaof", link.Host, link.Port, "--masterauth", "s3cret")
	replica.AwaitLog("refuses masterauth")
	if strings.Contains(replica.Log(), "s3cret") {
		t.Error("the log holds the password")
	}
}
