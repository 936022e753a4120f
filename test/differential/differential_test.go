// Package differential_test runs random commands against the moonsett binary. It
// compares the outcome with that of Redis, and with its own by other routes.
//
// The commands come from the templates in testdata: see grammar. For a long run:
//
//	go test ./test/differential -seed 0 -batches 5000 -timeout 0
package differential_test

import (
	"regexp"
	"slices"
	"strconv"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// startQuick starts a server that makes rows, but does not wait for the disk.
func startQuick(t *testing.T) *testbed.Binary {
	t.Helper()
	return testbed.StartBinary(t, "--appendfsync", "no")
}

// due reports whether to look at the data after batch i: every so often, and last.
func due(i, every int) bool { return (i+1)%every == 0 || i+1 == *batches }

func TestRepliesAndDataAreThoseOfRedis(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"2", "3"} {
		t.Run("RESP"+protocol, func(t *testing.T) {
			t.Parallel()
			w := newWorkload(t, own, chance)
			redis, moonsett := testbed.Dial(t, testbed.StartRedis(t)), startQuick(t).Dial()
			redis.Do("HELLO", protocol)
			moonsett.Expect(`…"proto" :`+protocol+`…`, "HELLO", protocol)
			for i := range *batches {
				steps := w.batch()
				w.expectReplies(t, steps, pipeline(moonsett, steps), pipeline(redis, steps))
				if due(i, 10) {
					w.dump(t, moonsett).expect(t, "compared with Redis", w.dump(t, redis), w.agree)
				}
			}
		})
	}
}

func TestDataIsTheSameAfterARestart(t *testing.T) {
	t.Parallel()
	w, server := newWorkload(t), testbed.StartBinary(t)
	client, clean := server.Dial(), false
	for i := range *batches {
		pipeline(client, w.batch())
		if !due(i, 15) {
			continue
		}
		before := w.dump(t, client)
		if clean = !clean; clean && server.Terminate() != 0 {
			t.Fatal("the shutdown failed")
		}
		server.Restart()
		client = server.Dial()
		w.dump(t, client).expect(t, "after a restart", before, identical)
	}
}

func TestMultiAndScriptsDoWhatPlainCommandsDo(t *testing.T) {
	t.Parallel()
	w := newWorkload(t, chance)
	plain, multi, script := startQuick(t).Dial(), startQuick(t).Dial(), startQuick(t).Dial()
	for i := range *batches {
		steps := w.batch()
		replies := pipeline(plain, steps)

		outcomes := script.Do(eval(runAll+"return outcomes", steps)...)
		for j, reply := range replies {
			if len(outcomes.Text) != len(steps) || (outcomes.Text[j] == '-') != (reply.Type == '-') {
				t.Fatalf("%.40q, step %d, gives %.200s, but the script's outcomes are %s", steps[j].args, j, reply, outcomes)
			}
		}

		// A command that cannot be queued would abort all the others.
		var queueable []step
		var want []testbed.Reply
		multi.Expect("+OK", "MULTI")
		for j, reply := range pipeline(multi, steps) {
			if reply.Fits("+QUEUED") {
				queueable, want = append(queueable, steps[j]), append(want, replies[j])
			} else {
				w.expectReplies(t, steps[j:j+1], []testbed.Reply{reply}, replies[j:j+1])
			}
		}
		multi.Expect("+OK", "DISCARD")
		multi.Expect("+OK", "MULTI")
		pipeline(multi, queueable)
		w.expectReplies(t, queueable, multi.Do("EXEC").Items, want)
		if due(i, 10) {
			data := w.dump(t, plain)
			w.dump(t, multi).expect(t, "after MULTI", data, w.agree)
			w.dump(t, script).expect(t, "after a script", data, w.agree)
		}
	}
}

func TestDataIsTheSameAfterAnUndo(t *testing.T) {
	t.Parallel()
	w, server := newWorkload(t), testbed.StartBinary(t)
	client := server.Dial()
	undone := regexp.MustCompile(`undo ([-+]+)`)
	var before dump
	for range (*batches + 2) / 3 {
		pipeline(client, w.batch())
		before = w.dump(t, client)

		steps := w.batch()
		reply := client.Do(eval("#!lua flags=atomic\n"+runAll+"error('undo ' .. outcomes)", steps)...)
		outcomes := undone.FindStringSubmatch(reply.Text)
		if outcomes == nil {
			t.Fatalf("the script did not reach its end: %s", reply)
		}
		w.dump(t, client).expect(t, "after a failed script", before, identical)

		// The transaction ends at its first error, so leave out what has failed.
		client.Expect("+OK", "MULTI", "ATOMIC")
		for i, s := range steps {
			if outcomes[1][i] == '+' {
				client.Expect("+QUEUED", s.args...)
			}
		}
		client.Expect("+QUEUED", "SELECT", "-1")
		client.Expect("-EXECABORT …", "EXEC")
		w.dump(t, client).expect(t, "after a failed transaction", before, identical)
	}
	server.Restart()
	w.dump(t, server.Dial()).expect(t, "after undoing and a restart", before, identical)
}

// A template with a mistake in it would only ever compare two errors.
func TestEveryTemplateCanSucceed(t *testing.T) {
	t.Parallel()
	w, client := newWorkload(t), startQuick(t).Dial()
	failing := slices.Clone(w.templates)
	for i := 0; i < 500 && len(failing) > 0; i++ {
		pipeline(client, w.batch())
		failing = slices.DeleteFunc(failing, func(template *template) bool {
			for range 20 {
				if client.Do(template.generate(w.rng, nil)...).Type != '-' {
					return true
				}
			}
			return false
		})
	}
	for _, template := range failing {
		t.Errorf("always fails: %s", template.text)
	}
}

// runAll is Lua that runs the commands which eval passes, and leaves in outcomes
// a + or a - for each.
const runAll = `
local outcomes, at = '', 1
while at <= #ARGV do
	local last = at + ARGV[at]
	local reply = redis.pcall(unpack(ARGV, at + 1, last))
	outcomes = outcomes .. (type(reply) == 'table' and reply.err and '-' or '+')
	at = last + 1
end
`

func eval(script string, steps []step) []string {
	args := []string{"EVAL", script, "0"}
	for _, s := range steps {
		args = append(append(args, strconv.Itoa(len(s.args))), s.args...)
	}
	return args
}
