package pluginhost_test

import (
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/server/internal/datacmd"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// A client runs the data commands, and the plugin's command P.RUN, on an empty keyspace.
type client struct {
	t        *testing.T
	table    *command.Table
	tx       *txn.Tx
	protocol int
	source   command.Source
	wait     *command.Wait // of the last call
}

func newClient(t *testing.T, flags plugins.Flags, run plugins.Handler) *client {
	t.Helper()
	server := new(fakeServer)
	h := newHost(t, server, plugins.Plugin{Name: "p", Commands: []plugins.Command{{Name: "P.RUN", Arity: -1, Flags: flags, Run: run}}})
	own := command.Family{Name: "server", Commands: []*command.Command{
		{Name: "noscript", Arity: 1, Flags: command.NoScript, Run: (*command.Call).OK},
	}}
	table, err := command.NewTable(append(append(datacmd.Families(), own), h.Families()...)...)
	check(t, err)
	server.Table = table
	return &client{t: t, table: table, tx: txn.NewManager(keyspace.New(2), nil).NewTx(), protocol: 2}
}

// expect runs a command, and compares its reply, with blanks for line ends, or else its error.
func (c *client) expect(want, line string) {
	c.t.Helper()
	args := strings.Fields(line)
	cmd, err := c.table.Lookup(args)
	check(c.t, err)
	var reply resp.Buffer
	reply.SetProtocol(c.protocol)
	call := &command.Call{
		Command: cmd, Args: args, Source: c.source, Reply: &reply, Tx: c.tx, Session: new(command.Session), Config: config.Default(),
	}
	err = c.tx.Run(call.Run)
	c.wait = call.Wait
	got := strings.Join(strings.Fields(string(reply.Bytes())), " ")
	if err != nil {
		got = "-" + err.Error()
	}
	if got != want {
		c.t.Errorf("%s: got %q, want %q", line, got, want)
	}
}

// relay is a handler that calls the command in its arguments.
func relay(c plugins.Call) (any, error) { return c.Do(c.Args()[1:]...) }

func TestRepliesAreWrittenInEitherProtocol(t *testing.T) {
	t.Parallel()
	cycle := []any{nil}
	cycle[0] = cycle
	var reply any
	c := newClient(t, 0, func(plugins.Call) (any, error) { return reply, nil })
	for _, tt := range []struct {
		reply        any
		resp2, resp3 string
	}{
		{nil, "$-1", "_"},
		{true, ":1", "#t"},
		{1.5, "$3 1.5", ",1.5"},
		{[]any{"a", []byte("b"), plugins.OK, 1, int64(2)}, "*5 $1 a $1 b +OK :1 :2", ""},
		{[]any{[]string{"a"}, []int64{1}, []plugins.Reply{{Value: "b"}}}, "*3 *1 $1 a *1 :1 *1 $1 b", ""},
		{map[string]any{"b": 2, "a": 1, "c": 3}, "*6 $1 a :1 $1 b :2 $1 c :3", "%3 $1 a :1 $1 b :2 $1 c :3"},
		{map[string]string{"a": "b"}, "*2 $1 a $1 b", "%1 $1 a $1 b"},
		{[]any{uint8(1)}, "-ERR a plugin cannot reply with a uint8", ""},
		{cycle, "-ERR a plugin's reply is nested too deeply", ""},
	} {
		reply, c.protocol = tt.reply, 2
		c.expect(tt.resp2, "P.RUN")
		if tt.resp3 != "" {
			c.protocol = 3
			c.expect(tt.resp3, "P.RUN")
		}
	}
}

func TestAHandlerThatFailsOrPanicsIsUndone(t *testing.T) {
	t.Parallel()
	for want, end := range map[string]func() (any, error){
		"-ERR no code":                           func() (any, error) { return nil, errors.New("no code") },
		"-ERR A word is no code":                 func() (any, error) { return nil, errors.New("A word is no code") },
		"-LOCKED by another":                     func() (any, error) { return nil, errors.New("LOCKED by another") },
		"-ERR internal error: boom":              func() (any, error) { panic("boom") },
		"-ERR a plugin cannot reply with a uint": func() (any, error) { return uint(1), nil },
	} {
		c := newClient(t, plugins.Write, func(c plugins.Call) (any, error) {
			_, err := c.Do("SET", "k", "dirty")
			check(t, err)
			return end()
		})
		c.expect("+OK", "SET k clean")
		c.expect(want, "P.RUN")
		c.expect("$5 clean", "GET k")
	}
}

func TestDoGivesRepliesTheShapeOfRESP2(t *testing.T) {
	t.Parallel()
	var got plugins.Reply
	c := newClient(t, plugins.Write, func(c plugins.Call) (_ any, err error) {
		got, err = c.Do(c.Args()[1:]...)
		return plugins.OK, err
	})
	c.protocol = 3
	for _, tt := range []struct {
		line string
		want any
	}{
		{"SET k v", plugins.OK},
		{"MGET k missing", []any{"v", nil}},
		{"HSET h f v", int64(1)},
		{"HGETALL h", []any{"f", "v"}},
		{"HSCAN h 0", []any{"0", []any{"f", "v"}}},
		{"ZINCRBY z 1.5 m", "1.5"},
		{"SMEMBERS missing", []any{}},
	} {
		c.expect("+OK", "P.RUN "+tt.line)
		if !reflect.DeepEqual(got.Value, tt.want) {
			t.Errorf("%s: got %#v, want %#v", tt.line, got.Value, tt.want)
		}
	}
}

func TestDoRefusesWhatAPluginMayNotCall(t *testing.T) {
	t.Parallel()
	c := newClient(t, 0, relay)
	c.expect("-ERR Do needs a command", "P.RUN")
	c.expect("-ERR wrong number of arguments for 'get' command", "P.RUN GET")
	c.expect("-ERR a plugin may not call NOSCRIPT", "P.RUN NOSCRIPT")
	c.expect("-ERR P.RUN calls SET, but lacks the flag Write", "P.RUN SET k v")
	c.expect("$-1", "P.RUN GET k")
}

func TestAHandlerMayGoOnAfterAFailedDo(t *testing.T) {
	t.Parallel()
	c := newClient(t, plugins.Write, func(c plugins.Call) (any, error) {
		_, err := c.Do("SET", "k", "text")
		check(t, err)
		if _, err := c.Do("LPUSH", "k", "item"); err == nil || !strings.HasPrefix(err.Error(), "WRONGTYPE") {
			t.Errorf("LPUSH on a string gives %v", err)
		}
		return c.Do("APPEND", "k", "s")
	})
	c.expect(":5", "P.RUN")
	c.expect("$5 texts", "GET k")
}

func TestOnlyABlockingCommandThatHasChangedNothingMayBlock(t *testing.T) {
	t.Parallel()
	const refused = "-ERR a plugin's command may block only if it has the flag Blocking, and has changed nothing"
	block := func(c plugins.Call) (any, error) {
		if _, err := relay(c); err != nil {
			return nil, err
		}
		return nil, c.Block(time.Minute, "k")
	}
	newClient(t, plugins.Write, block).expect(refused, "P.RUN GET k")

	c := newClient(t, plugins.Write|plugins.Blocking, block)
	c.expect(refused, "P.RUN SET k v")
	c.expect("", "P.RUN GET k")
	if c.wait == nil || c.wait.Timeout != time.Minute || !reflect.DeepEqual(c.wait.Keys, []string{"k"}) {
		t.Errorf("it waits with %+v", c.wait)
	}
	c.source = command.FromMulti
	c.expect("$-1", "P.RUN GET k")
}
