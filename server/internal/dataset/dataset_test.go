package dataset_test

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/scripting"
	"github.com/moonsett/moonsett/server/internal/dataset"
	"github.com/moonsett/moonsett/test/testbed"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

const (
	databases = 4
	farFuture = 1 << 42
)

// A node is a server's data without the server.
type node struct {
	dataset.Data
	t   *testing.T
	dir string // empty without a disk
}

func newNode(t *testing.T, disk bool) *node {
	t.Helper()
	n := &node{t: t}
	if disk {
		n.dir = t.TempDir()
		t.Cleanup(func() { n.check(n.Store.Close()) })
	}
	n.open()
	return n
}

func withAndWithoutDisk(t *testing.T, test func(*node)) {
	t.Helper()
	t.Run("disk", func(t *testing.T) { test(newNode(t, true)) })
	t.Run("diskless", func(t *testing.T) { test(newNode(t, false)) })
}

func (n *node) check(err error) {
	n.t.Helper()
	if err != nil {
		n.t.Fatal(err)
	}
}

func (n *node) open() {
	log := slog.New(slog.DiscardHandler)
	table, err := command.NewTable()
	n.check(err)
	n.Scripts = scripting.NewEngine(nil, log)
	n.Scripts.UseTable(table)
	if n.dir == "" {
		n.Keyspace = keyspace.New(databases)
		n.Txns = txn.NewManager(n.Keyspace, nil)
		return
	}
	n.Store, err = store.Open(n.dir, log)
	n.check(err)
	n.Keyspace, err = keyspace.Load(n.Store, databases)
	n.check(err)
	n.Txns = txn.NewManager(n.Keyspace, n.Store)
	snapshot, err := n.Store.Snapshot()
	n.check(err)
	defer snapshot.Close()
	n.check(n.Scripts.Load(snapshot))
}

func (n *node) restart() {
	if n.dir != "" {
		n.check(n.Store.Close())
		n.open()
	}
}

func (n *node) run(fn func(*txn.Tx) error) error {
	tx := n.Txns.NewTx()
	tx.DeclareAll()
	return tx.Run(func() error { return fn(tx) })
}

func (n *node) stage(records ...rdb.Record) *dataset.Staged {
	n.t.Helper()
	staged, err := n.Stage(bytes.NewReader(n.file(records...)), nil)
	n.check(err)
	return staged
}

func (n *node) load(records ...rdb.Record) {
	n.t.Helper()
	staged := n.stage(records...)
	defer staged.Discard()
	n.check(n.run(staged.Install))
}

func (n *node) file(records ...rdb.Record) []byte {
	var file bytes.Buffer
	w := rdb.NewWriter(&file)
	for _, record := range records {
		n.check(w.Write(record))
	}
	n.check(w.Close())
	return file.Bytes()
}

func (n *node) read(snapshot *dataset.Snapshot) (records []rdb.Record) {
	var file bytes.Buffer
	n.check(snapshot.WriteRDB(&file))
	for r := rdb.NewReader(&file); ; {
		record, err := r.Next()
		if errors.Is(err, io.EOF) {
			return records[2:] // after the version and the time
		}
		n.check(err)
		records = append(records, record)
	}
}

// expect checks both what is in memory and what a snapshot holds.
func (n *node) expect(want ...rdb.Record) {
	n.t.Helper()
	inMemory := n.Data
	inMemory.Store = nil
	for _, data := range []dataset.Data{inMemory, n.Data} {
		snapshot, err := data.Capture(nil)
		n.check(err)
		got := n.read(snapshot)
		snapshot.Close()
		n.expectSame(got, want)
	}
}

func (n *node) expectSame(got, want []rdb.Record) {
	n.t.Helper()
	if got, want := describe(got), describe(want); !slices.Equal(got, want) {
		n.t.Fatalf("\n got %.100q\nwant %.100q", got, want)
	}
}

// expectRows checks how many rows the databases and collections have after a compaction.
func (n *node) expectRows(want int) {
	n.t.Helper()
	n.check(n.Store.Compact(n.t.Context()))
	snapshot, err := n.Store.Snapshot()
	n.check(err)
	defer snapshot.Close()
	rows := 0
	for g := range n.Store.NewBucket() {
		if g == store.Staged || g > store.History {
			n.check(snapshot.Scan(g, func(store.Row) error { rows++; return nil }))
		}
	}
	if rows != want {
		n.t.Errorf("%d rows are left, want %d", rows, want)
	}
}

func describe(records []rdb.Record) (lines []string) {
	for _, record := range records {
		key, ok := record.(rdb.Key)
		if !ok {
			lines = append(lines, fmt.Sprintf("%#v", record))
			continue
		}
		var items any = key.Value
		switch v := key.Value.(type) {
		case rdb.List:
			items = slices.Collect(v.All)
		case rdb.Set:
			items = sorted(rdb.Items[string](v))
		case rdb.Hash:
			items = sorted(rdb.Items[rdb.Field](v))
		case rdb.SortedSet:
			items = sorted(rdb.Items[rdb.Member](v))
		}
		lines = append(lines, fmt.Sprintf("%d %q %d %T %v", key.DB, key.Name, key.ExpireAt, key.Value, items))
	}
	slices.Sort(lines)
	return lines
}

func sorted[T any](items rdb.Items[T]) (texts []string) {
	for item := range items.All {
		texts = append(texts, fmt.Sprint(item))
	}
	slices.Sort(texts)
	return texts
}

func items[T any](n int, item func(name string, i int) T) rdb.Items[T] {
	all := make([]T, n)
	for i := range all {
		all[i] = item(strconv.Itoa(i)+strings.Repeat("x", i%700), i)
	}
	return rdb.ItemsOf(all)
}

func library(name string) rdb.Function {
	return rdb.Function{Source: fmt.Sprintf("#!lua name=%s\nredis.register_function('%[1]s', function() return 1 end)", name)}
}

func text(name, value string) rdb.Key { return rdb.Key{Name: name, Value: rdb.String(value)} }

func oldData() []rdb.Record {
	return []rdb.Record{text("old", "1"), library("old"), rdb.Aux{Name: "lua", Value: "return 0"}}
}

// newData has more rows than a stage sends at once.
func newData() []rdb.Record {
	records := []rdb.Record{
		text("", ""), text(strings.Repeat("k", 1000), strings.Repeat("v", 300_000)), library("new"),
		rdb.Aux{Name: "lua", Value: "return 2"},
		rdb.Aux{Name: "lua", Value: "return 1"},
		rdb.Aux{Name: "lua-evictable", Value: "e0e1f9fabfc9d4800c877a703b823ac0578ff8db"},
	}
	name := func(name string, _ int) string { return name }
	for db, n := range []int{1, 16, 200, 1000} {
		records = append(records,
			rdb.Key{DB: db, Name: "list", Value: rdb.List(items(n, name)), ExpireAt: farFuture},
			rdb.Key{DB: db, Name: "set", Value: rdb.Set(items(n, name))},
			rdb.Key{DB: db, Name: "hash", Value: rdb.Hash(items(n, func(name string, i int) rdb.Field {
				return rdb.Field{Name: name, Value: strconv.Itoa(i)}
			}))},
			rdb.Key{DB: db, Name: "zset", Value: rdb.SortedSet(items(n, func(name string, i int) rdb.Member {
				return rdb.Member{Name: name, Score: float64(i%7) / 3}
			}))},
		)
	}
	return records
}

func TestInstallReplacesEverything(t *testing.T) {
	t.Parallel()
	withAndWithoutDisk(t, func(n *node) {
		n.load(oldData()...)
		staged := n.stage(newData()...)
		n.expect(oldData()...)
		n.check(n.run(staged.Install))
		staged.Discard()
		n.expect(newData()...)
		totals := n.Keyspace.Totals(3)
		if totals.Keys != 4 || totals.Volatile != 1 {
			n.t.Errorf("database 3 has %+v", totals)
		}
		n.restart()
		n.expect(newData()...)
		if got := n.Keyspace.Totals(3); got != totals {
			n.t.Errorf("totals were %+v, and are %+v after a restart", totals, got)
		}
	})
}

func TestUndoneInstallLeavesTheDataStaged(t *testing.T) {
	t.Parallel()
	withAndWithoutDisk(t, func(n *node) {
		n.load(oldData()...)
		staged := n.stage(text("new", "2"))
		if err := n.run(func(tx *txn.Tx) error { return errors.Join(staged.Install(tx), io.EOF) }); !errors.Is(err, io.EOF) {
			n.t.Fatal(err)
		}
		n.expect(oldData()...)
		n.check(n.run(staged.Install))
		if n.run(staged.Install) == nil {
			n.t.Error("installed twice")
		}
		n.expect(text("new", "2"))
	})
}

func TestNoRowsAreLeaked(t *testing.T) {
	t.Parallel()
	for name, leave := range map[string]func(*node){
		"discarded": func(n *node) { n.stage(newData()...).Discard() },
		"restarted": func(n *node) { n.stage(newData()...); n.restart() },
		"replaced":  func(n *node) { n.load(newData()...); n.load(oldData()...) },
		"cut short": func(n *node) {
			file := n.file(newData()...)
			if _, err := n.Stage(bytes.NewReader(file[:len(file)-9]), nil); !errors.Is(err, io.ErrUnexpectedEOF) {
				n.t.Fatal(err)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t, true)
			n.load(oldData()...)
			leave(n)
			n.expectRows(1)
			n.expect(oldData()...)
		})
	}
}

func TestBadFilesAreRefused(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	n.load(oldData()...)
	for want, file := range map[string][]byte{
		`key "a" comes twice`:      n.file(text("a", "1"), text("a", "2")),
		"databases is set to 4":    n.file(rdb.Key{DB: databases, Value: rdb.String("")}),
		"library a comes twice":    n.file(library("a"), library("a")),
		"Error compiling":          n.file(rdb.Function{Source: "#!lua name=a\n("}),
		"Unexpected engine":        n.file(rdb.Aux{Name: "lua", Value: "#!perl\n1"}),
		"wrong checksum":           bytes.Replace(n.file(text("a", "right")), []byte("right"), []byte("wrong"), 1),
		"offset 0: unexpected EOF": nil,
	} {
		if _, err := n.Stage(bytes.NewReader(file), nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	n.expect(oldData()...)
}

func TestStageStopsAtTheEndOfTheFile(t *testing.T) {
	t.Parallel()
	n := newNode(t, false)
	file := n.file(rdb.Aux{Name: "repl-offset", Value: "7"}, text("a", "1"), text("b", "2"))
	in := bufio.NewReader(strings.NewReader(string(file) + "PING"))
	var keys, size int64
	staged, err := n.Stage(in, func(k, b int64) { keys, size = k, b })
	n.check(err)
	if rest, _ := io.ReadAll(in); string(rest) != "PING" || staged.Aux["repl-offset"] != "7" || keys != 2 || size != int64(len(file)) {
		t.Errorf("left %q, with aux %v, after %d keys and %d of %d bytes", rest, staged.Aux, keys, size, len(file))
	}
}

func TestExpiredKeysAreKeptOnRequest(t *testing.T) {
	t.Parallel()
	n, expired := newNode(t, false), rdb.Key{Name: "a", Value: rdb.String("1"), ExpireAt: time.Now().UnixMilli() - 1}
	n.load(expired)
	n.expect()
	n.KeepExpired = true
	n.load(expired)
	n.expect(expired)

	go n.Txns.ExpireKeys(t.Context())
	testbed.Eventually(t, "the key is deleted unread", func() bool { return n.Keyspace.Totals(0).Keys == 0 })
}

func TestInstallBreaksWatchesAndServesWaiters(t *testing.T) {
	t.Parallel()
	n := newNode(t, false)
	var tx *txn.Tx
	var watch txn.Watch
	waiter := txn.NewWaiter(0, []string{"new"}, func(tx *txn.Tx, key string) bool { return tx.DB(0).Exists(key) })
	n.load(text("old", "1"))
	n.check(n.run(func(running *txn.Tx) error {
		tx = running
		tx.Watch(&watch, 0, "old")
		tx.Await(waiter)
		return nil
	}))
	n.load(text("old", "2"), text("new", "2"))
	if !tx.Leave(waiter) {
		t.Error("the waiter was not served")
	}
	n.check(n.run(func(tx *txn.Tx) error {
		if tx.Intact(&watch) {
			t.Error("the watch is intact")
		}
		return nil
	}))
}

func TestSnapshotOutlastsChanges(t *testing.T) {
	t.Parallel()
	withAndWithoutDisk(t, func(n *node) {
		list := rdb.Key{Name: "list", Value: rdb.List(items(100, func(name string, _ int) string { return name }))}
		n.load(list, library("a"))
		held := false
		snapshot, err := n.Capture(func() { held = true })
		n.check(err)
		defer snapshot.Close()
		if diskless := n.Store == nil; held != diskless || (snapshot.Rows() == nil) != diskless {
			n.t.Errorf("held is %v, and the snapshot %v", held, snapshot.Rows())
		}

		n.check(n.run(func(tx *txn.Tx) error {
			l, err := tx.DB(0).List("list")
			l.Set(0, "changed")
			return err
		}))
		n.load(oldData()...)
		n.expect(oldData()...)
		for range 2 {
			n.expectSame(n.read(snapshot), []rdb.Record{list, library("a")})
			if snapshot.KeysWritten() != 1 {
				n.t.Errorf("%d keys were written", snapshot.KeysWritten())
			}
		}
	})
}
