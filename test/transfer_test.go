package test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestTransfersSurviveKills(t *testing.T) {
	t.Parallel()
	rng := newRand(t)
	b := openBank(t, testbed.StartBinary(t), rng, 16)
	for range *kills {
		b.tradeUntil(func() {
			time.Sleep(time.Duration(rng.Int64N(int64(500 * time.Millisecond))))
			b.srv.Kill()
		})
		b.srv.Restart()
		b.audit()
	}
}

const (
	accounts     = 16
	opening      = 1000 // each account's balance
	keptReceipts = 32   // for each teller
)

// A bank knows every transfer that its tellers have tried, and so what each key
// must hold. It lets accounts go below zero.
type bank struct {
	t       *testing.T
	srv     *testbed.Binary
	tellers []*teller
	expiry  [accounts]string // as PEXPIRETIME gave it at the start
}

// A transfer changes four keys as one: two accounts, its teller's count of
// transfers, and a receipt.
type transfer struct {
	from, to                     string
	amount                       int64
	counter, receiptKey, receipt string
}

// A teller makes transfers, one at a time. Each follows from its number, so the
// count of those that were made tells all.
type teller struct {
	name        string
	send        func(*testbed.Conn, transfer) error
	seed        uint64
	receiptSize int

	made int64 // the transfers that were acknowledged, or found by an audit
	seen int64 // the count that the bank's reader was last shown
}

func openBank(t *testing.T, srv *testbed.Binary, rng *rand.Rand, receiptSize int) *bank {
	t.Helper()
	b, c := &bank{t: t, srv: srv}, srv.Dial()
	for i := range accounts {
		c.Expect("+OK", "SET", account(i), strconv.Itoa(opening), "EX", strconv.Itoa(100_000+i))
		b.expiry[i] = c.Do("PEXPIRETIME", account(i)).String()
	}
	for i := range 2 {
		for _, tl := range []teller{
			{name: "declared", send: byScript("4")},
			{name: "undeclared", send: byScript("0")},
			{name: "watch", send: byWatch},
		} {
			tl.name += strconv.Itoa(i)
			tl.seed = rng.Uint64()
			tl.receiptSize = receiptSize
			b.tellers = append(b.tellers, &tl)
		}
	}
	return b
}

func account(i int) string { return "account:" + strconv.Itoa(i) }

func (tl *teller) transfer(n int64) transfer {
	rng := rand.New(rand.NewPCG(tl.seed, uint64(n)))
	pair := rng.Perm(accounts)
	return transfer{
		from: account(pair[0]), to: account(pair[1]), amount: 1 + rng.Int64N(100),
		counter:    tl.name,
		receiptKey: fmt.Sprintf("%s:receipt:%d", tl.name, n%keptReceipts),
		receipt:    strings.Repeat(fmt.Sprintf("%8d", n), tl.receiptSize/8),
	}
}

func (tl *teller) trade(c *testbed.Conn) error {
	err := tl.send(c, tl.transfer(tl.made))
	if err == nil {
		tl.made++
	}
	return err
}

const transferScript = `
local args = {unpack(KEYS)}
for _, arg in ipairs(ARGV) do args[#args + 1] = arg end
local from, to, counter, receiptKey, receipt, amount = unpack(args)
redis.call('SET', from, redis.call('GET', from) - amount, 'KEEPTTL')
redis.call('INCR', counter)
redis.call('SET', receiptKey, receipt)
return redis.call('SET', to, redis.call('GET', to) + amount, 'KEEPTTL')`

// byScript transfers with a script that declares so many of its keys.
func byScript(declared string) func(*testbed.Conn, transfer) error {
	return func(c *testbed.Conn, tr transfer) error {
		reply, err := c.Do("EVAL", transferScript, declared,
			tr.from, tr.to, tr.counter, tr.receiptKey, tr.receipt, fmt.Sprint(tr.amount))
		if err == nil && !reply.Fits("+OK") {
			err = fmt.Errorf("%w: %s", errReply, reply)
		}
		return err
	}
}

func byWatch(c *testbed.Conn, tr transfer) error {
	for {
		balances, err := pipeline(c, [][]string{{"WATCH", tr.from, tr.to}, {"MGET", tr.from, tr.to}})
		if err != nil {
			return err
		}
		reply, err := pipeline(c, [][]string{
			{"MULTI"},
			{"SET", tr.from, fmt.Sprint(balances.Items[0].Int() - tr.amount), "KEEPTTL"},
			{"INCR", tr.counter},
			{"SET", tr.receiptKey, tr.receipt},
			{"SET", tr.to, fmt.Sprint(balances.Items[1].Int() + tr.amount), "KEEPTTL"},
			{"EXEC"},
		})
		switch {
		case err != nil || reply.Fits("[+OK :… +OK +OK]"):
			return err
		case !reply.Null:
			return fmt.Errorf("%w: %s", errReply, reply)
		}
	}
}

// tradeUntil keeps the tellers and a reader at work until kill ends the server.
func (b *bank) tradeUntil(kill func()) {
	var clients sync.WaitGroup
	defer clients.Wait()
	defer b.srv.Kill() // in case the test fails before it does so
	repeat := func(step func(*testbed.Conn) error) {
		c := b.srv.Dial().Conn
		clients.Go(func() {
			var err error
			for err == nil {
				err = step(c)
			}
			if errors.Is(err, errReply) {
				b.t.Error(err)
			}
		})
	}
	for _, tl := range b.tellers {
		// So each teller has an acknowledged transfer at stake, however soon the kill.
		if err := tl.trade(b.srv.Dial().Conn); err != nil {
			b.t.Fatal(err)
		}
	}
	for _, tl := range b.tellers {
		repeat(tl.trade)
	}
	repeat(b.read)
	kill()
}

// read checks that no transfer shows by halves, and notes which ones it saw.
func (b *bank) read(c *testbed.Conn) error {
	request := []string{"MGET"}
	for i := range accounts {
		request = append(request, account(i))
	}
	for _, tl := range b.tellers {
		request = append(request, tl.name)
	}
	reply, err := pipeline(c, [][]string{request})
	if err != nil {
		return err
	}
	var total int64
	for _, balance := range reply.Items[:accounts] {
		total += balance.Int()
	}
	if total != accounts*opening {
		return fmt.Errorf("%w: the accounts add up to %d in %s", errReply, total, reply)
	}
	for i, tl := range b.tellers {
		tl.seen = reply.Items[accounts+i].Int()
	}
	return nil
}

// audit checks every key after a crash. Only a transfer that was under way, and
// that nobody saw, may have gone either way.
func (b *bank) audit() {
	t, c := b.t, b.srv.Dial()
	t.Helper()
	moved := map[string]int64{}
	for _, tl := range b.tellers {
		stored := c.Do("GET", tl.name).Int()
		if stored < max(tl.made, tl.seen) || stored > tl.made+1 {
			t.Fatalf("%s has %d transfers, but %d were acknowledged, and %d read", tl.name, stored, tl.made, tl.seen)
		}
		tl.made = stored
		for n := range stored {
			tr := tl.transfer(n)
			moved[tr.from] -= tr.amount
			moved[tr.to] += tr.amount
			if n >= stored-keptReceipts {
				c.Expect(strconv.Quote(tr.receipt), "GET", tr.receiptKey)
			}
		}
	}
	for i := range accounts {
		c.Expect(fmt.Sprintf(`"%d"`, opening+moved[account(i)]), "GET", account(i))
		c.Expect(b.expiry[i], "PEXPIRETIME", account(i))
	}
}

// errReply marks an answer that is wrong, unlike the errors of a killed server.
var errReply = errors.New("unexpected reply")

// pipeline sends commands in one write, and returns the last reply.
func pipeline(c *testbed.Conn, commands [][]string) (last testbed.Reply, err error) {
	_, err = c.Write(encode(commands))
	for i := 0; i < len(commands) && err == nil; i++ {
		if last, err = c.Receive(); last.Type == '-' {
			err = fmt.Errorf("%w: %s", errReply, last)
		}
	}
	return last, err
}

func encode(commands [][]string) []byte {
	var requests resp.Buffer
	for _, args := range commands {
		requests.Array(len(args))
		for _, arg := range args {
			requests.Bulk(arg)
		}
	}
	return requests.Bytes()
}
