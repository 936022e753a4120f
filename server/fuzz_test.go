package server_test

import (
	"errors"
	"flag"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

var fuzzSeeds = flag.Int("dispatcher-seeds", 1, "how many random pipelines FuzzDispatcher starts with, for each command")

// fuzzRights keep the fuzzer, and its scripts, from all that connects to another
// server, writes a file, or gives more rights. Those commands go as far as their denial.
const fuzzRights = "+@all -@admin -@dangerous +keys +sort +sort_ro +restore +flushdb +swapdb +info +role +lastsave " +
	"+config|get +client|list +client|unblock +client|no-evict +slowlog +acl|getuser +acl|dryrun +acl|log +monitor"

// fuzzData gives each of fuzzKeys but the last a value.
const fuzzData = `FLUSHALL
SET string 10 EX 1000
SETRANGE long 9000 x
RPUSH list a b 1 a
HSET hash a 1 b x
SADD set a b 1
GEOADD zset 13.3 38.1 a 15 37.5 b
PFADD hll a b
XADD stream 1-1 a b
XADD stream 2-0 a b
XGROUP CREATE stream a 0
XREADGROUP GROUP a b COUNT 1 STREAMS stream >`

var (
	fuzzKeys  = strings.Fields("string long list hash set zset hll stream absent")
	fuzzWords = append(strings.Fields(`0 1 2 3 -1 -2 0 1 2 -0 100 1.5 1e308 -1e308 inf -inf nan 2147483648 4294967296
		9223372036854775807 -9223372036854775807 -9223372036854775808 4611686018427387904 18446744073709551615
		a b a b * - + ( [a (b (1 $ > ~ = # #1 u8 i64 u63 km 1-1 0-0 5-* 18446744073709551615-18446744073709551615 *->a [^ \`),
		"", "\r\n\x00\xff", "return redis.call(unpack(ARGV))", "return {KEYS, redis.pcall(unpack(ARGV))}")
)

// A fuzzCommand is what the server says of one of its commands.
type fuzzCommand struct {
	name  []string
	parts []fuzzPart
}

type fuzzPart struct {
	token, kind        string
	optional, multiple bool
	parts              []fuzzPart
}

func fields(r testbed.Reply) map[string]testbed.Reply {
	all := map[string]testbed.Reply{}
	for pair := range slices.Chunk(r.Items, 2) {
		all[pair[0].Text] = pair[1]
	}
	return all
}

func fuzzCommands(docs testbed.Reply) (all []fuzzCommand) {
	for pair := range slices.Chunk(docs.Items, 2) {
		doc := fields(pair[1])
		all = append(all, fuzzCommand{strings.Split(pair[0].Text, "|"), fuzzParts(doc["arguments"])})
		all = append(all, fuzzCommands(doc["subcommands"])...)
	}
	return all
}

func fuzzParts(arguments testbed.Reply) (parts []fuzzPart) {
	for _, argument := range arguments.Items {
		f := fields(argument)
		flags := f["flags"].Strings()
		parts = append(parts, fuzzPart{
			f["token"].Text, f["type"].Text, slices.Contains(flags, "optional"), slices.Contains(flags, "multiple"), fuzzParts(f["arguments"]),
		})
	}
	return parts
}

// A fuzzInput is spent on choices, a byte each.
type fuzzInput []byte

func (in *fuzzInput) choose(n int) int {
	if len(*in) == 0 {
		return 0
	}
	choice := int((*in)[0]) % n
	*in = (*in)[1:]
	return choice
}

// request mostly follows a command's syntax, so that it gets past the parsing.
func (in *fuzzInput) request(cmd fuzzCommand) []string {
	args := in.expand(slices.Clone(cmd.name), cmd.parts)
	at := 1 + in.choose(len(args))
	switch in.choose(12) {
	case 1:
		args = args[:at]
	case 2:
		args = slices.Insert(args, at, in.word())
	}
	return args
}

func (in *fuzzInput) expand(args []string, parts []fuzzPart) []string {
	for _, part := range parts {
		times := 1
		if part.optional && in.choose(2) == 0 {
			continue
		} else if part.multiple {
			times += in.choose(2)
		}
		if part.token != "" {
			args = append(args, part.token)
		}
		for range times {
			switch part.kind {
			case "pure-token":
			case "key":
				args = append(args, fuzzKeys[in.choose(len(fuzzKeys))])
			case "oneof":
				args = in.expand(args, part.parts[in.choose(len(part.parts)):][:1])
			case "block":
				args = in.expand(args, part.parts)
			default:
				args = append(args, in.word())
			}
		}
	}
	return args
}

func (in *fuzzInput) word() string {
	switch in.choose(8) {
	case 0, 1:
		return fuzzWords[in.choose(4)]
	case 2:
		raw := make([]byte, in.choose(7))
		for i := range raw {
			raw[i] = byte(in.choose(256))
		}
		return string(raw)
	}
	return fuzzWords[in.choose(len(fuzzWords))]
}

// FuzzDispatcher sends pipelines drawn from the whole command table. No command
// may panic, hang, or reply with more or fewer values than it has announced.
func FuzzDispatcher(f *testing.F) {
	var log testbed.Log
	srv := testbed.Start(f, server.Logger(slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelError}))),
		servertest.Unsynced, server.Set("proto-max-bulk-len", "1mb"), server.Set("notify-keyspace-events", "KEAm"), server.Set("lua-kill-after", "1000"))
	admin := srv.Dial()
	admin.Expect("+OK", "ACL", "SETUSER", "admin", "on", "~*", "+@all", ">not in the fuzzer's words")
	admin.Expect("+OK", "AUTH", "admin", "not in the fuzzer's words")
	admin.Expect("+OK", strings.Fields("ACL SETUSER default "+fuzzRights)...)
	commands := fuzzCommands(admin.Do("COMMAND", "DOCS"))
	for _, cmd := range commands {
		if slices.Contains([]string{"migrate", "replicaof", "slaveof", "failover", "cluster", "sentinel", "moonsett"}, cmd.name[0]) {
			admin.Expect("+OK", "ACL", "SETUSER", "default", "-"+cmd.name[0])
		}
	}
	random := rand.NewChaCha8([32]byte{})
	for i := range *fuzzSeeds * len(commands) {
		seed := make([]byte, 200)
		_, _ = random.Read(seed) // it never fails
		f.Add(uint16(i%len(commands)), seed)
	}

	f.Fuzz(func(t *testing.T, favourite uint16, data []byte) {
		var pipeline resp.Buffer
		var shown [][]string
		for in := fuzzInput(data); len(in) > 0 && len(shown) < 100; {
			// One command comes again and again, and others change what it meets.
			index := int(favourite)
			if in.choose(3) == 0 {
				index = in.choose(256)<<8 | in.choose(256)
			}
			shown = append(shown, in.request(commands[index%len(commands)]))
			pipeline.Command(shown[len(shown)-1]...)
		}
		pipeline.Command("RESET")
		for line := range strings.Lines(fuzzData) {
			if r, err := admin.Conn.Do(strings.Fields(line)...); err != nil || r.Type == '-' {
				t.Fatalf("%s: %s, %v", line, r, err)
			}
		}
		c := testbed.Dial(t, srv.Addr)
		write(t, c, pipeline.Bytes())
		// This ends a command that blocks.
		if err := c.Conn.Conn.(*net.TCPConn).CloseWrite(); err != nil {
			t.Fatal(err)
		}
		expectWholeReplies(t, c, shown)
		if log.String() != "" {
			t.Fatalf("%q\n%s", shown, log.String())
		}
	})
}

// expectWholeReplies reads until the server hangs up.
func expectWholeReplies(t *testing.T, c *testbed.Client, requests [][]string) {
	t.Helper()
	// After these, replies and requests no longer go one for one.
	uneven := slices.ContainsFunc(requests, func(args []string) bool {
		name := args[0]
		return strings.HasSuffix(name, "subscribe") || slices.Contains([]string{"monitor", "client", "quit", "reset"}, name)
	})
	for count := 0; ; count++ {
		r, err := c.Conn.Receive()
		switch {
		case err != nil && (r.Type != 0 || !errors.Is(err, io.EOF)):
			t.Fatalf("%q\nreply %d is %s, %v", requests, count, r, err)
		case err != nil:
			return
		case !uneven && (count == len(requests)) != r.Fits("+RESET"):
			t.Fatalf("%q\nreply %d is out of step: %s", requests, count, r)
		}
	}
}
