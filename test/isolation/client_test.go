package isolation

import (
	"fmt"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// A client plays its part in a round, and writes that part of the history.
type client struct {
	workload
	conn    *testbed.Conn
	history *history
	err     error // the first of the connection, after which nothing is sent
	killed  bool
}

// do sends an operation's command, and records it with its reply and any messages before that.
func (c *client) do(o operation) testbed.Reply {
	if c.err != nil || c.killed {
		return testbed.Reply{}
	}
	request, own := o.request(), &c.history[c.client]
	o.client = c.client
	o.features = c.features
	o.sent = time.Now().UnixMicro()
	reply, err := c.conn.Do(request...)
	for err == nil && isMessage(reply) {
		own.messages = append(own.messages, messageOf(reply))
		reply, err = c.conn.Receive()
	}
	o.reply, o.replied = reply, time.Now().UnixMicro()
	if err != nil && c.has(kills) && c.client == victim {
		c.killed = true
		c.history.addLost(o)
		return reply
	}
	if err != nil {
		c.err = fmt.Errorf("client %d: %v: %w", c.client, o.command, err)
	}
	// Nothing that others do can change these replies, so they need no place in the order.
	if routine := o.verb() == "MULTI" || o.queued && !isGuest(c.client); !routine || reply.Type != '+' {
		c.history.add(&o)
	}
	return reply
}

func isMessage(r testbed.Reply) bool {
	return len(r.Items) > 2 && (r.Items[0].Text == "message" || r.Items[0].Text == "pmessage")
}

func messageOf(r testbed.Reply) string {
	last := len(r.Items) - 1
	return message(r.Items[1].Text, r.Items[last-1].Text, r.Items[last].Text)
}

// play sends a round's commands.
func (c *client) play() {
	for range perRound {
		switch {
		case c.client < workers:
			c.work(c.next())
		case c.has(messages):
			c.do(operation{command: c.subscription()})
		}
	}
}

func (c *client) work(next command) {
	last := operation{command: next}
	if next.verb() == "EXEC" {
		if c.has(watch) && c.oneIn(2) {
			c.do(operation{command: cmd("WATCH %s %s", c.key(), c.pick(c.key(), ""))})
		}
		c.do(operation{command: cmd("MULTI")})
		for _, line := range next.body {
			if c.do(operation{command: line, queued: true}).Type == '-' {
				last.doomed = true
			}
		}
	}
	c.do(last)
}

// finish shows what a round has left, once all have played: keys, and messages not yet read.
func (c *client) finish() {
	switch {
	case c.client >= workers:
		for _, topic := range topics {
			c.do(operation{command: subscription("UNSUBSCRIBE", topic)})
		}
	case c.client == 0 || databaseOf(c.client) != 0:
		c.do(operation{command: cmd("MGET %s %s", keys[0], keys[1])})
		c.do(operation{command: cmd("MGET %s %s", keys[2], keys[3])})
	}
}
