package settings_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestDebiansFilesLoad(t *testing.T) {
	t.Parallel()
	for name, want := range map[string]string{"redis.conf": "rdbcompression", "sentinel.conf": "sentinel resolve-hostnames"} {
		t.Run(name, func(t *testing.T) {
			path, cfg := filepath.Join("/etc/redis", name), config.Default()
			if err := cfg.ApplyFile(path); errors.Is(err, fs.ErrNotExist) {
				testbed.Missing(t, path)
			} else if errors.Is(err, fs.ErrPermission) {
				t.Skip("only root and redis may read", path)
			} else if err != nil {
				t.Fatal(err)
			}
			if !slices.Contains(cfg.Ignored(), want) {
				t.Errorf("%s is not among %q", want, cfg.Ignored())
			}
			if len(cfg.Sentinel.Monitors) > 0 {
				return // it would watch whatever has Redis's port
			}
			b := testbed.StartBinary(t, path, "--dir", ".", "--logfile", "", "--pidfile", "", "--daemonize", "no", "--bind", "127.0.0.1")
			b.Dial().Expect("+OK", "SET", "k", "v")
			if n := strings.Count(b.Log(), "no effect"); n != 1 || !strings.Contains(b.Log(), want) {
				t.Errorf("%d lines list what has no effect", n)
			}
		})
	}
}

func TestEverySettingOfRedisIsKnown(t *testing.T) {
	t.Parallel()
	redis := testbed.Dial(t, testbed.StartRedis(t))
	for pair := range slices.Chunk(redis.Do("CONFIG", "GET", "*").Strings(), 2) {
		if err := config.Default().Apply(pair[0], pair[1]); err != nil {
			t.Error(err)
		}
	}
}

func TestUnknownPluginSettingNamesFileAndLine(t *testing.T) {
	t.Parallel()
	path := servertest.SavedAs(t, "\nmaxmemory.policy noeviction")
	_, err := server.New(server.Set("dir", t.TempDir()), server.ConfigFile(path))
	if want := path + `:2: unknown directive "maxmemory.policy"; the nearest is "maxmemory-policy"`; err == nil || err.Error() != want {
		t.Errorf("got %v, want %s", err, want)
	}
}

func TestUsersAndPluginsAreReadAsAnyEditorSavesThem(t *testing.T) {
	t.Parallel()
	const users = "# caf\xe9\r\nUSER\tann ON >pw\tALLKEYS +@ALL\r\n"
	const plugin = "#!lua name=p\r\n-- caf\xe9\r\nredis.register_command{name='P.TEXT',\tarity=1, callback=function() return [[a\r\nb]] end}\r\n"
	inUTF16 := func(text string) string {
		text, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(text, "\xe9", "é"))
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	for name, encode := range map[string]func(string) string{
		"Latin-1": strings.Clone,
		"marked":  func(text string) string { return "\uFEFF" + text },
		"UTF-16":  inUTF16,
	} {
		t.Run(name, func(t *testing.T) {
			c := testbed.Start(t, server.Set("aclfile", servertest.SavedAs(t, encode(users))), server.Set("plugin-load", servertest.SavedAs(t, encode(plugin)))).Dial()
			c.Expect("+OK", "AUTH", "ann", "pw")
			c.Expect(`"a\nb"`, "P.TEXT")
		})
	}
}

func TestClientsCannotMoveTheFilesUnlessEnabled(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t).Dial()
	c.Expect("-ERR …can't set protected config", "CONFIG", "SET", "dbfilename", "other.rdb")
	c.Expect("-ERR …can't set immutable config", "CONFIG", "SET", "logfile", "other.log")

	srv := testbed.Start(t, server.Set("enable-protected-configs", "local"))
	c = srv.Dial()
	c.Expect("-ERR …can't set immutable config", "CONFIG", "SET", "dir", t.TempDir())
	for _, name := range []string{"../other.rdb", "a/b", "/a", "..", ".", ""} {
		c.Expect("-ERR …dbfilename can't be a path, just a filename", "CONFIG", "SET", "dbfilename", name)
	}
	c.Expect("+OK", "CONFIG", "SET", "dbfilename", "other.rdb")
	c.Expect("+OK", "SAVE")
	if _, err := os.Stat(filepath.Join(srv.Dir, "other.rdb")); err != nil {
		t.Error(err)
	}
}

func TestEnableDirectivesHoldCommandsBack(t *testing.T) {
	t.Parallel()
	const plugin = "#!lua name=p\nredis.register_command{name='P.ONE', arity=1, callback=function() return 1 end}"
	c := testbed.Start(t, server.Set("enable-debug-command", "no"), server.Set("enable-module-command", "no")).Dial()
	c.Expect("-ERR DEBUG command not allowed. If the enable-debug-command option…", "DEBUG", "DIGEST")
	c.Expect("-ERR PLUGIN LOAD command not allowed. If the enable-module-command option…", "PLUGIN", "LOAD", plugin)
	c.Expect("-ERR PLUGIN UNLOAD command not allowed…", "PLUGIN", "UNLOAD", "p")
	c.Expect("-ERR …can't set immutable config", "CONFIG", "SET", "enable-debug-command", "yes")

	srv, l := testbed.Start(t, server.Set("enable-debug-command", "local")), servertest.ListenOnLoopback(t)
	servertest.AlsoServe(t, srv, servertest.FarListener{Listener: l})
	srv.Dial().Expect("+0…", "DEBUG", "DIGEST")
	far := testbed.Dial(t, l.Addr().String())
	far.Expect("-ERR DEBUG command not allowed…", "DEBUG", "DIGEST")
	far.Expect(`"p"`, "PLUGIN", "LOAD", plugin)
}
