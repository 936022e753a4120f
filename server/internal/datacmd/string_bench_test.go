package datacmd_test

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/server/internal/datacmd"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// A runner runs commands as a connection does, but without sockets, admission or a disk. Their rows
// are made, and dropped.
type runner struct {
	b     *testing.B
	table *command.Table
	reply resp.Buffer
	call  command.Call
}

type droppingJournal struct{ txn.Journal }

func (droppingJournal) Append(*store.Changes) (store.Seq, bool) { return 0, false }

func newRunner(b *testing.B) *runner {
	b.Helper()
	st, err := store.Open(b.TempDir(), slog.New(slog.DiscardHandler))
	if err != nil {
		b.Fatal(err)
	}
	ks, loadErr := keyspace.Load(st, 1)
	table, tableErr := command.NewTable(datacmd.Families()...)
	if err := errors.Join(loadErr, tableErr, st.Close()); err != nil {
		b.Fatal(err)
	}
	r := &runner{b: b, table: table}
	tx := txn.NewManager(ks, droppingJournal{}).NewTx()
	r.call = command.Call{Reply: &r.reply, Tx: tx, Session: new(command.Session), Config: config.Default()}
	return r
}

func (r *runner) run(args []string) {
	call := &r.call
	call.Args = args
	call.Command, _ = r.table.Lookup(args)
	call.Declare()
	if err := call.Tx.Run(call.Run); err != nil {
		r.b.Fatal(err)
	}
	r.reply.Truncate(0)
}

const keyLen = len("key:000000000000")

// randomKeys returns a source of keys below a number. They lie in sequence, as in a read buffer.
func randomKeys(below int) func() string {
	var all []byte
	for range 1 << 20 {
		all = fmt.Appendf(all, "key:%012d", rand.IntN(below))
	}
	text, at := string(all), 0
	return func() string {
		at = (at + keyLen) % len(text)
		return text[at : at+keyLen]
	}
}

// BenchmarkStrings gives the time of one command in a pipeline of 16.
func BenchmarkStrings(b *testing.B) {
	value := strings.Repeat("v", 100)
	for _, count := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprint("keys=", count), func(b *testing.B) {
			r, nextKey := newRunner(b), randomKeys(count)
			for i := range count {
				r.run([]string{"SET", fmt.Sprintf("key:%012d", i), strings.Clone(value)})
			}
			for name, requests := range map[string][][]string{
				"GET":         {{"GET", ""}},
				"SET":         {{"SET", "", value}},
				"DEL+SETNXPX": {{"DEL", ""}, {"SET", "", value, "NX", "PX", "3000000"}},
			} {
				b.Run(name+"/plain", func(b *testing.B) { r.pipeline(b, nextKey, false, requests) })
				b.Run(name+"/prefetch", func(b *testing.B) { r.pipeline(b, nextKey, true, requests) })
			}
		})
	}
}

// pipeline sends the requests for each of b.N keys.
func (r *runner) pipeline(b *testing.B, nextKey func() string, prefetch bool, requests [][]string) {
	b.Helper()
	b.ReportAllocs()
	var keys [16]string
	for range b.N / len(keys) {
		for i := range keys {
			keys[i] = nextKey()
		}
		if prefetch {
			r.call.Tx.Prefetch(0, keys[:])
		}
		for _, key := range keys {
			for _, args := range requests {
				args[1] = key
				r.run(args)
			}
		}
	}
}
