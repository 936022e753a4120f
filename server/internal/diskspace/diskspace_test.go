package diskspace_test

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

const (
	mb          = 1 << 20
	nearlyFull  = "-MISCONF the disk is nearly full…"
	quiteFull   = "-MISCONF the disk is full…"
	tooLongDisk = "-MISCONF the disk has too little room…"
)

var bulky = strings.Repeat("0123456789abcdef", 4<<10)

// startOnDisk runs the command, since a fault of the guard would end the process.
// The race detector would make filling a disk too slow.
func startOnDisk(t *testing.T, size int64, args ...string) (*testbed.Binary, *testbed.Disk) {
	t.Helper()
	disk := testbed.NewDisk(t, size)
	return testbed.Launch{NoRace: true}.Start(t, append(args, "--dir", disk.Dir)...), disk
}

// fillUp takes all that is free. That could end a server that is writing, so it
// has SAVE fold the journal first.
func fillUp(c *testbed.Client, disk *testbed.Disk) {
	c.Do("SAVE")
	disk.Fill(0)
}

func awaitRefused(c *testbed.Client, which string) {
	c.Await(`…\ndisk_writes_refused:`+which+`\r…`, "INFO", "persistence")
}

// fillWithKeys has several clients set keys until each is refused, and returns the
// keys that were acknowledged.
func fillWithKeys(t *testing.T, srv *testbed.Binary, value string) (keys []string) {
	t.Helper()
	var mu sync.Mutex
	var writers sync.WaitGroup
	for writer := range 4 {
		c := srv.Dial().Conn
		writers.Go(func() {
			for i := 0; ; i++ {
				key := fmt.Sprint("key:", writer, ":", i)
				if reply, err := c.Do("SET", key, value); err != nil || !reply.Fits("+OK") {
					if !reply.Fits("-MISCONF the disk …") {
						t.Errorf("SET: %v, %v", reply, err)
					}
					return
				}
				mu.Lock()
				keys = append(keys, key)
				mu.Unlock()
			}
		})
	}
	writers.Wait()
	return keys
}

func TestStoreThatFillsItsDiskRefusesGrowthUntilKeysAreDeleted(t *testing.T) {
	t.Parallel()
	srv, disk := startOnDisk(t, 64*mb)
	keys := fillWithKeys(t, srv, bulky)
	if held := len(keys) * len(bulky); held < 16*mb {
		t.Fatalf("a disk of 64 MB took only %d bytes", held)
	}
	// Whatever was in flight has been counted by now, or it would not settle.
	c := srv.Dial()
	for c.Do("SET", fmt.Sprint("more:", len(keys)), bulky).Fits("+OK") {
		keys = append(keys, fmt.Sprint("more:", len(keys)))
	}
	c.Expect("-ERR save …the disk is too full…", "SAVE")
	if drafts, _ := filepath.Glob(filepath.Join(disk.Dir, "dump.rdb*")); len(drafts) > 0 {
		t.Errorf("a failed save has left %q", drafts)
	}

	srv.Restart()
	c = srv.Dial()
	c.Expect(fmt.Sprint(":", len(keys)), "DBSIZE")
	c.Expect(`"`+bulky+`"`, "GET", keys[len(keys)-1])
	// Keys from all over make the worst case for a compaction.
	for i := 0; i < len(keys); i += 3 {
		c.Expect(":1", "DEL", keys[i])
	}
	awaitRefused(c, "none")
	for i := range len(keys) / 6 {
		c.Expect("+OK", "SET", fmt.Sprint("again:", i), bulky)
	}
}

func TestKeysExpireUnseenOnAFullDisk(t *testing.T) {
	t.Parallel()
	srv, disk := startOnDisk(t, 32*mb)
	c := srv.Dial()
	c.Expect("+OK", "MSET", "k", "v", "deleted", "v")
	fillUp(c, disk)
	c.Expect(":2", "EVAL", "return redis.call('del', 'deleted') + redis.call('pexpire', 'k', 2000)", "0")
	fillUp(c, disk)
	awaitRefused(c, "all")
	c.Await("$nil", "GET", "k")
	disk.Release()
	servertest.AwaitFigure(c, "expired_keys", 1)
}

func TestReplicaWithoutRoomWaitsWithTheStream(t *testing.T) {
	t.Parallel()
	primary, disk := testbed.Start(t, servertest.Unsynced), testbed.NewDisk(t, 24*mb)
	c := primary.Dial()
	replica := testbed.Launch{NoRace: true}.Start(t, "--dir", disk.Dir).Dial()
	replica.Follow(primary.Addr)
	c.Expect("+OK", "SET", "deleted", "v")
	replica.Await(`"v"`, "GET", "deleted")
	takeAllRoom(replica)
	c.Expect(":1", "DEL", "deleted")
	replica.Await("$nil", "GET", "deleted")
	c.Expect("+OK", "SET", "new", "v")
	c.Expect(":0", "WAIT", "1", "200")
	replica.Expect("$nil", "GET", "new")
	replica.Expect("+OK", "CONFIG", "SET", "disk-reserve", "0")
	replica.Await(`"v"`, "GET", "new")

	for i := range 24 * mb / len(bulky) {
		c.Expect("+OK", "SET", fmt.Sprint(i), bulky)
	}
	awaitRefused(replica, "growth")
	replica.Expect(`"v"`, "GET", "new")
}

func TestFullSyncThatDoesNotFitLeavesTheReplicaItsData(t *testing.T) {
	t.Parallel()
	primary := testbed.Start(t, servertest.Unsynced)
	c := primary.Dial()
	for i := range 16 * mb / len(bulky) {
		c.Expect("+OK", "SET", fmt.Sprint(i), bulky)
	}
	srv, _ := startOnDisk(t, 16*mb)
	replica := srv.Dial()
	replica.Expect("+OK", "SET", "old", "v")
	host, port, _ := strings.Cut(primary.Addr, ":")
	replica.Expect("+OK", "REPLICAOF", host, port)
	srv.AwaitLog("the disk is too full")
	replica.Expect(`"v"`, "GET", "old")
	c.Expect("+OK", "FLUSHALL")
	c.Expect("+OK", "SET", "new", "v")
	replica.Await(`["v" $nil]`, "MGET", "new", "old")
}

func TestDiskThatAnotherProgramFills(t *testing.T) {
	t.Parallel()
	srv, disk := startOnDisk(t, 64*mb)
	c := srv.Dial()
	c.Expect("+OK", "MSET", "kept", "v", "deleted", "v", "expires", "v", "later", "v")
	fillUp(c, disk)
	awaitRefused(c, "growth")
	c.Expect(nearlyFull, "SET", "k", "v")
	c.Expect(":1", "DEL", "deleted")
	c.Expect(":1", "PEXPIRE", "expires", "1")
	servertest.AwaitFigure(c, "expired_keys", 1)

	// It takes the ballast's room too.
	fillUp(c, disk)
	awaitRefused(c, "all")
	c.Expect(quiteFull, "DEL", "later")
	c.Expect(quiteFull, "EVAL", "return redis.call('del', 'later')", "0")
	c.Expect(`["v" "v"]`, "MGET", "kept", "later")
	if status := srv.Terminate(); status != 0 {
		t.Errorf("it stopped with status %d:\n%s", status, srv.Log())
	}
	srv.Respawn()
	if status := srv.Wait(); status != 1 || !strings.Contains(srv.Log(), "the disk is too full: 1 MB must be free, and 0 MB are") {
		t.Errorf("a start ended with status %d:\n%s", status, srv.Log())
	}

	disk.Release()
	srv.Restart()
	c = srv.Dial()
	c.Expect(`["v" $nil $nil "v"]`, "MGET", "kept", "deleted", "expires", "later")
	fillUp(c, disk)
	awaitRefused(c, "growth")
	disk.Release()
	c.Await("+OK", "SET", "k", "v")

	// The ballast is back, and lets it start.
	srv.Kill()
	disk.Fill(0)
	srv.Restart()
	srv.Dial().Expect(`"v"`, "GETDEL", "k")
}

func TestRecoveryWithoutRoomSaysSoAndLosesNothing(t *testing.T) {
	t.Parallel()
	srv, disk := startOnDisk(t, 32*mb)
	srv.Dial().Expect("+OK", "SET", "k", "v")
	srv.Kill()
	if err := os.Remove(filepath.Join(disk.Dir, "moonsett-data", "BALLAST")); err != nil {
		t.Fatal(err)
	}
	disk.Fill(0)
	srv.Respawn()
	if status := srv.Wait(); status != 1 || !strings.Contains(srv.Log(), "the disk is too full: 1 MB must be free, and 0 MB are") {
		t.Errorf("a start ended with status %d:\n%s", status, srv.Log())
	}
	disk.Release()
	srv.Restart()
	srv.Dial().Expect(`"v"`, "GET", "k")
}

func TestFirstStartOnAFullDiskSaysSo(t *testing.T) {
	t.Parallel()
	disk := testbed.NewDisk(t, mb)
	disk.Fill(0)
	if _, err := server.New(server.Set("dir", disk.Dir)); err == nil || !strings.Contains(err.Error(), "the disk is too full") {
		t.Errorf("New returned %v", err)
	}
}

// stallCommit returns a server, and its client whose commit waits for room.
func stallCommit(t *testing.T) (*testbed.Binary, *testbed.Disk, *testbed.Client) {
	t.Helper()
	srv, disk := startOnDisk(t, 48*mb)
	c := srv.Dial()
	c.Expect("+OK", "MSET", "large", strings.Repeat("x", 4*mb), "k", "v")
	fillUp(c, disk)
	// This is not refused, since it adds no value, but its name must be written.
	c.Send("RENAME", "large", strings.Repeat("x", 4*mb))
	srv.AwaitLog("writes are waiting for room")
	return srv, disk, c
}

func TestCommitThatDoesNotFitWaitsForRoom(t *testing.T) {
	t.Parallel()
	srv, disk, c := stallCommit(t)
	other := srv.Dial()
	other.Expect(quiteFull, "DEL", "other")
	disk.Release()
	c.ExpectNext("+OK")
	other.Await("+OK", "SET", "other", "v")
}

func TestCommitThatDoesNotFitDoesNotHoldUpAStop(t *testing.T) {
	t.Parallel()
	srv, disk, c := stallCommit(t)
	if status := srv.Terminate(); status != 1 {
		t.Errorf("it stopped with status %d", status)
	}
	if reply, err := c.Conn.Receive(); err == nil {
		t.Errorf("the write was answered with %v", reply)
	}
	disk.Release()
	srv.Restart()
	srv.Dial().Expect(fmt.Sprint(":", 4*mb), "STRLEN", "large")
}

// takeAllRoom makes any disk nearly full.
func takeAllRoom(c *testbed.Client) {
	c.Expect("+OK", "CONFIG", "SET", "disk-reserve", "1000000000gb")
	awaitRefused(c, "growth")
}

func TestNearlyFullDiskLeavesNothingHalfDone(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t, servertest.Unsynced).Dial()
	c.Expect("+OK", "MSET", "a", "1", "b", "2", "c", "3", "d", "4")
	c.Expect("+OK", "MULTI")
	c.Expect("+QUEUED", "DEL", "a")
	c.Expect("+QUEUED", "SET", "new", "v")
	takeAllRoom(testbed.Dial(t, c.RemoteAddr().String()))
	c.Expect("-EXECABORT …MISCONF the disk is nearly full…", "EXEC")
	c.Expect("…aof_last_write_status:err…", "INFO", "persistence")

	const moves = "redis.call('del', 'a') redis.pcall('set', 'new', 'v') return 1"
	c.Expect(nearlyFull, "EVAL", moves, "0")
	c.Expect(nearlyFull, "EVAL", "#!lua flags=allow-oom\n"+moves, "0")
	c.Expect("+OK", "MULTI")
	c.Expect("+QUEUED", "DEL", "b")
	c.Expect("+QUEUED", "EVAL", moves, "0")
	c.Expect("-EXECABORT …MISCONF the disk is nearly full…", "EXEC")
	c.Expect(`["1" "2" $nil]`, "MGET", "a", "b", "new")

	servertest.ExecAll(c, `["2" :1]`, "GET b", "DEL b")
	c.Expect(":1", "EVAL", "return redis.call('del', 'c')", "0")
	c.Expect(":1", "EVAL", "#!lua\nreturn redis.call('del', 'd')", "0")
	c.Expect("+OK", "CONFIG", "SET", "disk-reserve", "0")
	c.Await(":1", "EVAL", moves, "0")
	c.Expect("…aof_last_write_status:ok…", "INFO", "persistence")
}

func TestStartLogsWhatItLoaded(t *testing.T) {
	t.Parallel()
	var log testbed.Log
	srv := testbed.Start(t, server.Logger(slog.New(slog.NewTextHandler(&log, nil))))
	srv.Dial().Expect("+OK", "MSET", "a", "1", "b", "2")
	srv.Restart()
	if log.Count("msg=loaded") != 2 || log.Count(" keys=2 took=") != 1 {
		t.Errorf("the log is:\n%s", &log)
	}
}

func TestFilesArePrivate(t *testing.T) {
	t.Parallel()
	srv := testbed.Launch{Wrapper: []string{"sh", "-c", `umask 0 && exec "$@"`, "sh"}}.Start(t)
	c := srv.Dial()
	c.Expect("+OK", "SET", "k", "v")
	c.Expect("+OK", "SAVE")
	for _, stop := range []func(){func() {}, func() { srv.Terminate() }} {
		stop()
		err := filepath.Walk(srv.Dir, func(path string, info os.FileInfo, err error) error {
			if err == nil && path != srv.Dir && info.Mode().Perm()&0o077 != 0 {
				t.Errorf("%s has mode %v", path, info.Mode())
			}
			return err
		})
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			t.Fatal(err)
		}
	}
}
