package server

import (
	"time"

	"github.com/moonsett/moonsett/internal/task"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// prefetch has the keys of a pipeline's requests brought into the processor's cache, all at once.
func (c *conn) prefetch(requests [][]string) {
	keys := make([]string, 0, txn.MaxPrefetch)
	add := func(key string, _ command.KeyUse) {
		if len(keys) < cap(keys) {
			keys = append(keys, key)
		}
	}
	for _, args := range requests {
		if cmd, err := c.srv.commands.Lookup(args); err == nil {
			cmd.EachKey(args, add)
		}
	}
	c.tx.Prefetch(c.session.DB, keys)
}

// A spell is the work between two reads. Quick requests can add up to a slow one.
type spell struct {
	requests int
	pace     task.Pace
}

func (c *conn) endSpell() {
	const allowance = 5 // how many times as long a pipeline may take as one request
	var took time.Duration
	if c.spell.requests > 1 { // a single one has the pace of its command
		took = time.Since(c.opened) - c.lastActive
	}
	c.spell.pace.Note(took / allowance)
	c.spell.requests = 0
}
