package backup_test

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

// numberedFile returns an RDB file with the keys 0 to n-1.
func numberedFile(t *testing.T, n int) []byte {
	t.Helper()
	var file bytes.Buffer
	w := rdb.NewWriter(&file)
	for i := range n {
		_ = w.Write(rdb.Key{Name: strconv.Itoa(i), Value: rdb.String(strings.Repeat("v", 1000))}) // Close reports it
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func plantFile(t *testing.T, dir, name string, contents []byte) {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, contents, 0o600); err != nil {
		t.Fatal(err)
	}
}

func expectFailedStart(t *testing.T, dir, want string) {
	t.Helper()
	srv, err := server.New(server.Set("dir", dir), server.Logger(slog.New(slog.DiscardHandler)))
	if err == nil {
		t.Fatal("it started, and Close returned", srv.Close())
	}
	if !strings.Contains(err.Error(), want) {
		t.Fatalf("got %q, want %q", err, want)
	}
}

func TestImportHappensOnce(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	plantFile(t, srv.Dir, "dump.rdb", numberedFile(t, 3))
	srv.Restart() // the store exists, but has held nothing
	c := srv.Dial()
	c.Expect(":3", "DBSIZE")
	expectPersistence(c, "rdb_last_load_keys_loaded:3")
	expectPersistence(c, "rdb_changes_since_last_save:0")
	c.Do("FLUSHALL")
	srv.Restart()
	srv.Dial().Expect(":0", "DBSIZE")
}

func TestUsedStoreImportsNothing(t *testing.T) {
	t.Parallel()
	for _, commands := range [][]string{{"SET k v", "DEL k"}, {"SAVE"}, {"SCRIPT LOAD return"}} {
		srv := testbed.Start(t)
		c := srv.Dial()
		for _, command := range commands {
			c.Do(strings.Fields(command)...)
		}
		plantFile(t, srv.Dir, "dump.rdb", numberedFile(t, 3))
		plantFile(t, srv.Dir, "appendonly.aof", []byte("*0\r\n"))
		srv.Restart()
		srv.Dial().Expect(":0", "DBSIZE")
	}
}

func TestDisklessServerImportsAtEveryStart(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, server.Set("appendonly", "no"), server.Set("save", ""))
	for want := range 3 {
		c := srv.Dial()
		c.Expect(":"+strconv.Itoa(want+1), "INCR", "starts")
		c.Expect("+OK", "SAVE")
		srv.Restart()
	}
}

func TestFailedImportIsRepeated(t *testing.T) {
	t.Parallel()
	dir, file := t.TempDir(), numberedFile(t, 2000)
	plantFile(t, dir, "dump.rdb", file[:len(file)-100])
	expectFailedStart(t, dir, "unexpected EOF")
	plantFile(t, dir, "dump.rdb", bytes.Replace(file, []byte("vv"), []byte("vw"), 1))
	expectFailedStart(t, dir, "wrong checksum")
	plantFile(t, dir, "dump.rdb", numberedFile(t, 3))
	testbed.Start(t, server.Set("dir", dir)).Dial().Expect(":3", "DBSIZE")
}

func TestAOFStopsTheFirstStart(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"appendonly.aof", "appendonlydir/appendonly.aof.manifest"} {
		dir := t.TempDir()
		plantFile(t, dir, "dump.rdb", numberedFile(t, 3))
		plantFile(t, dir, name, []byte("*0\r\n"))
		for range 2 {
			expectFailedStart(t, dir, "To migrate")
		}
		if err := os.Remove(filepath.Join(dir, name)); err != nil {
			t.Fatal(err)
		}
		testbed.Start(t, server.Set("dir", dir)).Dial().Expect(":3", "DBSIZE")
	}
}

// The file is a pipe, so that each kill comes at a known point of the import.
func TestKilledImportIsRepeated(t *testing.T) {
	t.Parallel()
	srv, file := testbed.StartBinary(t), numberedFile(t, 5000)
	path := filepath.Join(srv.Dir, "dump.rdb")
	for _, sent := range []int{100, len(file) * 2 / 3, len(file) - 1} {
		srv.Kill()
		if err := syscall.Mkfifo(path, 0o600); err != nil {
			t.Fatal(err)
		}
		srv.Respawn()
		pipe, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			t.Fatal(err)
		}
		_, err = pipe.Write(file[:sent])
		srv.AwaitLog("importing")
		srv.Kill()
		if err := errors.Join(err, pipe.Close(), os.Remove(path)); err != nil {
			t.Fatal(err)
		}
		srv.Restart()
		srv.Dial().Expect(":0", "DBSIZE")
	}

	plantFile(t, srv.Dir, "dump.rdb", file)
	srv.Restart()
	srv.Dial().Expect(":1", "DEL", "0")
	srv.Restart()
	srv.Dial().Expect(":4999", "DBSIZE")
}
