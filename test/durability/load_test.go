//go:build long && !race

package durability

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"

	"github.com/moonsett/moonsett/test/testbed"
)

// A load is some writers, who know what their keys must hold.
type load []*writer

// A writer makes one transaction at a time, on keys of its own in one slot.
type writer struct {
	tag  string
	rng  *rand.Rand
	made int // commands so far

	// acknowledged is what the keys must hold. After a transaction that got no reply or an
	// error, they may instead hold inDoubt, until an audit has seen which.
	acknowledged, inDoubt contents
}

func newLoad(rng *rand.Rand) (l load) {
	for i := range 4 {
		l = append(l, &writer{tag: fmt.Sprintf("{%d}", i), rng: rand.New(rand.NewPCG(rng.Uint64(), 0)), acknowledged: contents{}})
	}
	return l
}

// run has each writer make so many transactions, or stop at its first error. After
// one, an audit must come before the next run.
func (l load) run(addr string, transactions int) error {
	return l.each(addr, func(w *writer, c *testbed.Conn) (err error) {
		for i := 0; i < transactions && err == nil; i++ {
			commands, form := [][]string{w.command()}, forms[w.rng.IntN(len(forms))]
			for form != alone && len(commands) < 2+w.rng.IntN(4) {
				commands = append(commands, w.command())
			}
			err = w.transact(c, form, commands)
		}
		return err
	})
}

// runHuge has one writer make a transaction of some 20 MB, more than Badger takes at once.
func (l load) runHuge(addr string) error {
	return l[:1].each(addr, func(w *writer, c *testbed.Conn) error {
		var commands [][]string
		for i := range 300 {
			commands = append(commands, []string{"SET", fmt.Sprint(w.tag, "part:", i), w.value(60_000, 70_000)})
		}
		return w.transact(c, inMulti, commands)
	})
}

// runSteady has one writer make some 9 MB of transactions that are short enough for direct writes.
func (l load) runSteady(addr string) error {
	return l[:1].each(addr, func(w *writer, c *testbed.Conn) (err error) {
		for i := 0; i < 90 && err == nil; i++ {
			err = w.transact(c, alone, [][]string{{"SET", fmt.Sprint(w.tag, "part:", i), w.value(90_000, 110_000)}})
		}
		return err
	})
}

// each runs work for all writers at once, each with a connection.
func (l load) each(addr string, work func(*writer, *testbed.Conn) error) error {
	errs := make([]error, len(l))
	var writers sync.WaitGroup
	for i, w := range l {
		writers.Go(func() {
			c, err := testbed.Connect(addr)
			errs[i] = err
			if err == nil {
				defer c.Close()
				errs[i] = work(w, c)
			}
		})
	}
	writers.Wait()
	return errors.Join(errs...)
}

// script runs the commands in its arguments, each of which follows its length.
const script = `
local at = 1
while at <= #ARGV do
	redis.call(unpack(ARGV, at + 1, at + ARGV[at]))
	at = at + ARGV[at] + 1
end`

// A form is a way to send the commands of a transaction.
type form int

const (
	alone form = iota
	inMulti
	inScript
)

var forms = []form{alone, alone, alone, alone, inMulti, inScript}

func (w *writer) transact(c *testbed.Conn, form form, commands [][]string) error {
	requests := commands
	switch form {
	case inMulti:
		requests = slices.Concat([][]string{{"MULTI"}}, commands, [][]string{{"EXEC"}})
	case inScript:
		requests = [][]string{{"EVAL", script, "1", commands[0][1]}}
		for _, command := range commands {
			requests[0] = slices.Concat(requests[0], []string{strconv.Itoa(len(command))}, command)
		}
	}
	w.inDoubt = w.acknowledged.after(commands)
	_, err := pipeline(c, requests...)
	if err == nil {
		w.acknowledged, w.inDoubt = w.inDoubt, nil
	}
	return err
}

// command returns a random write. The name of a key says its type.
func (w *writer) command() []string {
	w.made++
	key := func(name string, among int) string { return fmt.Sprint(w.tag, name, ":", w.rng.IntN(among)) }
	switch n := w.rng.IntN(100); {
	case n < 30: // most are never written again, so a loss stays to be seen
		return []string{"SET", fmt.Sprint(w.tag, "string:", w.made), w.value(10, 2000)}
	case n < 55:
		return []string{"SET", key("string", 8), w.value(10, 200)}
	case n < 58:
		return []string{"SET", key("large", 2), w.value(100<<10, 1<<20)}
	case n < 75:
		return []string{"DEL", key("string", w.made), key("string", 8)}
	case n < 77:
		return []string{"DEL", key("large", 2)}
	case n < 85:
		return w.withFields([]string{"HSET", key("hash", 2)}, func(field string) []string { return []string{field, w.value(10, 100)} })
	case n < 90:
		return w.withFields([]string{"ZADD", key("zset", 2)}, func(field string) []string { return []string{strconv.Itoa(w.made), field} })
	case n < 94:
		return w.withFields([]string{"HDEL", key("hash", 2)}, func(field string) []string { return []string{field} })
	default:
		return []string{"DEL", key("hash", 2), key("zset", 2)}
	}
}

// withFields adds the arguments for so many fields that a collection takes a row for each.
func (w *writer) withFields(command []string, args func(field string) []string) []string {
	for range 200 {
		command = append(command, args(strconv.Itoa(w.rng.IntN(1000)))...)
	}
	return command
}

// noise does not compress.
var noise = func() string {
	data := make([]byte, 2<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it cannot fail
	return string(data)
}()

// value starts with the number of its command.
func (w *writer) value(least, most int) string {
	return fmt.Sprint(w.made, ":", noise[w.rng.IntN(1<<20):][:least+w.rng.IntN(most-least)])
}

var errRefused = errors.New("refused")

// pipeline sends requests, and then reads their replies. An error among them is errRefused.
func pipeline(c *testbed.Conn, requests ...[]string) (replies []testbed.Reply, err error) {
	for _, request := range requests {
		if err := c.Send(request...); err != nil {
			return nil, err
		}
	}
	isError := func(r testbed.Reply) bool { return r.Type == '-' }
	for _, request := range requests {
		reply, err := c.Receive()
		if err != nil {
			return nil, err
		}
		if isError(reply) || slices.ContainsFunc(reply.Items, isError) {
			return nil, fmt.Errorf("%s was %w: %.500s", request[0], errRefused, reply)
		}
		replies = append(replies, reply)
	}
	return replies, nil
}
