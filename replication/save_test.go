package replication

import (
	"bytes"
	"log/slog"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
)

// A settingsHost has only what a Node needs before it is started.
type settingsHost struct {
	Host
	cfg *config.Config
}

func (h settingsHost) Settings() *config.Config { return h.cfg }

func openNode(t *testing.T, dir string, backlogSize int64) (*Node, error) {
	t.Helper()
	log, cfg := slog.New(slog.DiscardHandler), config.Default()
	cfg.ReplBacklogSize = backlogSize
	st, err := store.Open(dir, log)
	if err != nil {
		t.Fatal(err)
	}
	n, err := NewNode(settingsHost{cfg: cfg}, txn.NewManager(keyspace.New(1), st), st, log)
	if err != nil {
		closeStore(t, st)
	}
	return n, err
}

func closeStore(t *testing.T, st *store.Store) {
	t.Helper()
	if err := st.Close(); err != nil {
		t.Fatal(err)
	}
}

func TestThePositionAndTheTailOutlastARestart(t *testing.T) {
	t.Parallel()
	const seed, size = 1, 100_000
	t.Logf("seed %d", seed)
	source, dir := rand.NewChaCha8([32]byte{seed}), t.TempDir()
	rng := rand.New(source)
	var all []byte
	var last position
	for round := range 6 {
		n, err := openNode(t, dir, size)
		if err != nil {
			t.Fatal(err)
		}
		if round == 0 {
			n.startStream(nil)
		} else if b := n.backlog; n.position != last || b.start > max(last.offset-size, 0) || b.end-b.start > size+blockSize {
			t.Fatalf("it is at %v with a backlog from %d, and was at %v", n.position, b.start, last)
		} else if !bytes.Equal(contents(b), all[b.start:]) {
			t.Fatal("the backlog has other bytes")
		}
		for range 10 {
			// Some batches are larger than the whole backlog.
			data := make([]byte, 1+rng.IntN(2*size)>>rng.IntN(12))
			_, _ = source.Read(data) // it never fails
			all = append(all, data...)
			n.mu.Lock()
			n.extendLocked(data, rng.IntN(2) == 0)
			n.position.db = rng.IntN(3) - 1
			n.commitLocked(new(store.Changes))
			last = n.position
			n.mu.Unlock()
			if err := n.store.WaitSynced(n.store.Latest()); err != nil {
				t.Fatal(err)
			}
		}
		closeStore(t, n.store)
	}
}

func TestDamagedRowsAreRefused(t *testing.T) {
	t.Parallel()
	at := func(offset int64) store.Row {
		return store.Row{Name: positionRow, Value: position{id: NewID(), offset: offset}.encode()}
	}
	for want, rows := range map[string][]store.Row{
		"gap at offset 3":   {{Name: backlogRow(0), Value: []byte("abc")}, {Name: backlogRow(4), Value: []byte("e")}, at(5)},
		"gap at offset 1":   {{Name: backlogRow(0), Value: []byte("a")}, at(5)},
		"malformed":         {{Name: positionRow, Value: []byte("short")}},
		"invalid character": {{Name: historyRow, Value: []byte("?")}},
	} {
		dir := t.TempDir()
		n, err := openNode(t, dir, 1)
		if err != nil {
			t.Fatal(err)
		}
		var changes store.Changes
		for _, row := range rows {
			changes.Put(store.Replication, row)
		}
		n.store.Append(&changes)
		closeStore(t, n.store)
		if _, err := openNode(t, dir, 1); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
