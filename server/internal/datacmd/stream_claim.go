package datacmd

import (
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

// A claim is the terms on which XCLAIM and XAUTOCLAIM take pending entries.
type claim struct {
	minIdle       int64
	at            int64 // the time to record
	count         int64 // the count to record, unless negative
	force, justID bool
	lastID        keyspace.StreamID

	taken   []keyspace.StreamEntry
	deleted []string // the IDs that were pending, but whose entries are gone
}

func newClaim(c *command.Call) (cl claim, err error) {
	cl = claim{at: c.Tx.Now(), count: -1}
	cl.minIdle, err = parseClaimNumber(c, "min-idle-time", c.Args[4])
	return cl, err
}

func parseClaimNumber(c *command.Call, what, arg string) (int64, error) {
	n, err := command.ParseInt(arg)
	if err != nil {
		err = fmt.Errorf("ERR Invalid %s argument for %s", what, strings.ToUpper(c.Command.Name))
	}
	return n, err
}

// try claims an entry, if the terms allow.
func (cl *claim) try(m *groupReader, id keyspace.StreamID) {
	d, pending := m.group.Pending.Get(id)
	e, exists := m.stream.Get(id)
	switch {
	case pending && !exists:
		m.drop(d)
		cl.deleted = append(cl.deleted, id.String())
		return
	case !pending && exists && cl.force:
		d = keyspace.Delivery{ID: id, Count: 1}
	case !pending || idleSince(m.call, d.At) < cl.minIdle:
		return
	}
	d.At = cl.at
	if cl.count >= 0 {
		d.Count = uint64(cl.count)
	} else if !cl.justID {
		d.Count++
	}
	m.deliver(d, m.group.LastID)
	cl.taken = append(cl.taken, e)
}

func (cl *claim) writeTaken(c *command.Call) {
	if !cl.justID {
		writeEntries(c.Reply, cl.taken)
		return
	}
	c.Reply.Array(len(cl.taken))
	for _, e := range cl.taken {
		c.Reply.Bulk(e.ID.String())
	}
}

func xclaim(c *command.Call) error {
	s, g, err := openGroup(c)
	if err != nil {
		return err
	}
	cl, err := newClaim(c)
	if err != nil {
		return err
	}
	var ids []keyspace.StreamID
	for _, arg := range c.Args[5:] {
		id, err := parseID(arg)
		if err != nil {
			break
		}
		ids = append(ids, id)
	}
	if err := cl.parseOptions(c, c.Args[5+len(ids):]); err != nil {
		return err
	}

	m := newMember(c, c.Args[1], s, g.Name, c.Args[3])
	if g.LastID.Before(cl.lastID) {
		progress := keyspace.GroupProgress{LastID: cl.lastID, EntriesRead: g.EntriesRead}
		// This is the form in which a replica learns of a read. Redis does not count
		// it as one, and so has the wrong lag after a failover.
		if cl.force && cl.justID && cl.count == 1 && len(ids) == 1 && ids[0] == cl.lastID {
			progress = s.ProgressAfter(g.GroupProgress, cl.lastID)
		}
		s.SetProgress(g, progress)
		m.propagateProgress()
	}
	for _, id := range ids {
		cl.try(m, id)
	}
	cl.writeTaken(c)
	return nil
}

func (cl *claim) parseOptions(c *command.Call, args []string) (err error) {
	now := c.Tx.Now()
	for i := 0; i < len(args) && err == nil; i++ {
		switch option, more := command.Keyword(args[i]), i+1 < len(args); {
		case option == "FORCE":
			cl.force = true
		case option == "JUSTID":
			cl.justID = true
		case option == "IDLE" && more:
			i++
			cl.at, err = parseClaimNumber(c, "IDLE option", args[i])
			cl.at = now - cl.at
		case option == "TIME" && more:
			i++
			cl.at, err = parseClaimNumber(c, "TIME option", args[i])
		case option == "RETRYCOUNT" && more:
			i++
			cl.count, err = parseClaimNumber(c, "RETRYCOUNT option", args[i])
		case option == "LASTID" && more:
			i++
			cl.lastID, err = parseID(args[i])
		default:
			err = fmt.Errorf("ERR Unrecognized XCLAIM option '%s'", command.Excerpt(args[i]))
		}
	}
	if cl.at < 0 || cl.at > now {
		cl.at = now // the client's clock may be off
	}
	return err
}

func xautoClaim(c *command.Call) error {
	cl, err := newClaim(c)
	if err != nil {
		return err
	}
	cursor, err := parseRangeStart(c.Args[5])
	if err != nil {
		return err
	}
	count := 100
	for args := c.Args[6:]; len(args) > 0; args = args[1:] {
		switch option := command.Keyword(args[0]); {
		case option == "JUSTID":
			cl.justID = true
		case option == "COUNT" && len(args) > 1:
			args = args[1:]
			if count, err = command.ParseIntIn(args[0], 1, math.MaxInt/16); err != nil {
				return errors.New("ERR COUNT must be > 0")
			}
		default:
			return command.ErrSyntax
		}
	}
	s, g, err := openGroup(c)
	if err != nil {
		return err
	}

	cursor = cl.sweep(newMember(c, c.Args[1], s, g.Name, c.Args[3]), cursor, count)
	c.Reply.Array(3)
	c.Reply.Bulk(cursor.String())
	cl.writeTaken(c)
	return c.Strings(cl.deleted)
}

// sweep tries the pending entries from one ID on, until count are taken or found
// deleted. It returns the ID to go on from, which is zero at the end.
func (cl *claim) sweep(m *groupReader, from keyspace.StreamID, count int) (next keyspace.StreamID) {
	const triesEach = 10
	for tries, more := triesEach*count, true; more; tries-- {
		d, ok := m.group.Pending.First(from)
		if !ok || tries == 0 || len(cl.taken)+len(cl.deleted) == count {
			return d.ID
		}
		cl.try(m, d.ID)
		from, more = d.ID.Next()
	}
	return keyspace.StreamID{}
}
