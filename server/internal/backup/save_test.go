package backup_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

func awaitPersistence(c *testbed.Client, field string) {
	c.Await(`"…`+field+`\r\n…"`, "INFO", "persistence")
}

func expectPersistence(c *testbed.Client, field string) {
	c.Expect(`"…`+field+`\r\n…"`, "INFO", "persistence")
}

// savedValues returns the values in the RDB file of dir, or nil if there is none.
func savedValues(t *testing.T, dir string) map[string]rdb.Value {
	t.Helper()
	file, err := os.ReadFile(filepath.Join(dir, "dump.rdb"))
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	values := map[string]rdb.Value{}
	for r := rdb.NewReader(bytes.NewReader(file)); err == nil; {
		var record rdb.Record
		record, err = r.Next()
		if key, ok := record.(rdb.Key); ok {
			values[key.Name] = key.Value
		}
	}
	if !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	return values
}

func expectSaved(t *testing.T, dir, want string) {
	t.Helper()
	if got := fmt.Sprint(savedValues(t, dir)); got != want {
		t.Fatalf("the file holds %s, want %s", got, want)
	}
}

func TestBackgroundSaveIsOfOneMoment(t *testing.T) {
	t.Parallel()
	for name, options := range map[string][]server.Option{
		"disk":     {server.Set("appendfsync", "no")},
		"diskless": {server.Set("appendonly", "no"), server.Set("save", "")},
	} {
		t.Run(name, func(t *testing.T) {
			const accounts, tokens = 50, 300
			srv := testbed.Start(t, options...)
			c := srv.Dial()
			for i := range tokens {
				c.Do("RPUSH", "left", strconv.Itoa(i))
			}
			var writers sync.WaitGroup
			stop := make(chan struct{})
			defer writers.Wait()
			defer close(stop)
			for range 3 {
				writer := srv.Dial()
				writers.Go(func() { transferUntil(t, stop, writer.Conn, accounts) })
			}
			c.Await(fmt.Sprint(":", accounts+2), "DBSIZE")

			for range 10 {
				c.Expect("+Background saving started", "BGSAVE")
				awaitPersistence(c, "rdb_bgsave_in_progress:0")
				values := savedValues(t, srv.Dir)
				balance := 0
				held := 0
				for _, value := range values {
					switch v := value.(type) {
					case rdb.String:
						n, _ := strconv.Atoi(string(v))
						balance += n
					case rdb.List:
						held += v.Len
					}
				}
				if len(values) <= accounts || balance != 0 || held != tokens {
					t.Fatalf("%d keys have a balance of %d, and %d tokens", len(values), balance, held)
				}
			}
		})
	}
}

// transferUntil moves amounts between accounts, and tokens between two lists.
func transferUntil(t *testing.T, stop <-chan struct{}, c *testbed.Conn, accounts int) {
	t.Helper()
	const transfer = `
		redis.call('DECRBY', KEYS[1], ARGV[1])
		redis.call('LMOVE', KEYS[3], KEYS[4], 'LEFT', 'RIGHT')
		return redis.call('INCRBY', KEYS[2], ARGV[1])`
	seed := rand.Uint64()
	t.Log("seed", seed)
	random, lists := rand.New(rand.NewPCG(seed, 0)), []string{"left", "right"}
	number := func(below int) string { return strconv.Itoa(random.IntN(below)) }
	for {
		select {
		case <-stop:
			return
		default:
		}
		from := random.IntN(2)
		reply, err := c.Do("EVAL", transfer, "4", number(accounts), number(accounts), lists[from], lists[1-from], number(1000))
		if err != nil || reply.Type != ':' {
			t.Error(reply, err)
			return
		}
	}
}

func TestBackgroundSaveHoldsNoLaterWrite(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	c := srv.Dial()
	c.Send("SET", "k", "v")
	c.Send("BGSAVE", "SCHEDULE")
	c.Send("FLUSHDB")
	for _, want := range []string{"+OK", "+Background saving started", "+OK"} {
		c.ExpectNext(want)
	}
	awaitPersistence(c, "rdb_saves:1")
	expectSaved(t, srv.Dir, "map[k:v]")
	expectPersistence(c, "rdb_changes_since_last_save:1")
	expectPersistence(c, "rdb_last_save_time:"+c.Do("LASTSAVE").Text)
}

func TestBackgroundWorkFollowsItsTransaction(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	c := srv.Dial()
	c.Expect("-ERR syntax error", "BGSAVE", "NOW")
	for _, command := range []string{"MULTI", "BGSAVE", "BGREWRITEAOF", "SET k v"} {
		c.Do(strings.Fields(command)...)
	}
	c.Expect("[+Background saving scheduled +Background append only file rewriting scheduled +OK]", "EXEC")
	awaitPersistence(c, "rdb_saves:1")
	awaitPersistence(c, "aof_rewrites:1")
	expectSaved(t, srv.Dir, "map[k:v]")
}

func TestFailedSaveIsReported(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	c, obstacle := srv.Dial(), filepath.Join(srv.Dir, "dump.rdb")
	c.Do("SET", "k", "v")
	if err := os.Mkdir(obstacle, 0o700); err != nil {
		t.Fatal(err)
	}
	c.Expect("-ERR save …dump.rdb: …", "SAVE")
	expectPersistence(c, "rdb_last_bgsave_status:err")
	expectPersistence(c, "rdb_changes_since_last_save:1")
	if drafts, _ := filepath.Glob(obstacle + "?*"); len(drafts) > 0 {
		t.Errorf("%s is left", drafts)
	}
	if err := os.Remove(obstacle); err != nil {
		t.Fatal(err)
	}
	c.Expect("+OK", "SAVE")
	expectPersistence(c, "rdb_last_bgsave_status:ok")
	expectPersistence(c, "rdb_changes_since_last_save:0")
}

func TestScheduleSavesAfterEnoughChanges(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, server.Set("save", "1", "2"))
	c := srv.Dial()
	start := c.Do("LASTSAVE").Int()
	c.Do("SET", "a", "1")
	testbed.Eventually(t, "the time is up", func() bool { return c.Do("TIME").Items[0].Int() > start+2 })
	expectPersistence(c, "rdb_saves:0")
	c.Do("SET", "b", "2")
	awaitPersistence(c, "rdb_saves:1")
	expectSaved(t, srv.Dir, "map[a:1 b:2]")
}

func TestShutdownSavesIfAskedOrScheduled(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct{ schedule, command, want string }{
		{"", "SHUTDOWN", "map[]"},
		{"", "SHUTDOWN SAVE", "map[k:v]"},
		{"3600 1", "SHUTDOWN", "map[k:v]"},
		{"3600 1", "SHUTDOWN NOSAVE", "map[]"},
	} {
		t.Run(tc.command+" "+tc.schedule, func(t *testing.T) {
			srv := testbed.Start(t)
			c := srv.Dial()
			c.Expect("+OK", "CONFIG", "SET", "save", tc.schedule)
			c.Do("SET", "k", "v")
			if reply, err := c.Conn.Do(strings.Fields(tc.command)...); err == nil {
				t.Fatalf("got %s", reply)
			}
			if err := srv.Shutdown(t.Context()); err != nil {
				t.Fatal(err)
			}
			expectSaved(t, srv.Dir, tc.want)
		})
	}
}

func TestRewriteKeepsTheData(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, server.Set("appendfsync", "no"))
	c := srv.Dial()
	fillWithEveryType(t, c)
	c.Do("FLUSHALL")
	fillWithEveryType(t, c)
	want := c.Do("DEBUG", "DIGEST").String()
	c.Expect("+Background append only file rewriting started", "BGREWRITEAOF")
	awaitPersistence(c, "aof_rewrites:1")
	expectPersistence(c, "aof_last_bgrewrite_status:ok")
	srv.Restart()
	srv.Dial().Expect(want, "DEBUG", "DIGEST")
}
