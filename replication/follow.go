package replication

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
)

// A unit is what a replica applies as one transaction: a command, or all that
// stands between MULTI and EXEC.
type unit struct {
	commands [][]string
	raw      resp.Buffer // as it stood in the stream
	whole    bool        // it runs a script
	wantsAck bool
}

// follow applies the stream until the connection fails.
func (u *uplink) follow(follower Follower) error {
	n := u.n
	n.mu.Lock()
	db := max(n.position.db, 0)
	n.mu.Unlock()

	var next unit
	atCommit := func() {
		n.extendLocked(next.raw.Bytes(), next.whole)
		n.position.db, n.lastWrite = db, n.position.offset
	}
	finish := func(selected int) error {
		err := u.ctx.Err()
		if err == nil {
			db, u.atCommit = selected, atCommit
		}
		return err
	}
	for stream := resp.NewReader(u.in); ; {
		if err := next.read(stream); err != nil {
			return err
		}
		if err := follower.Apply(u.ctx, db, next.commands, finish); err != nil {
			// To skip it would be to differ from the primary for good.
			u.diverged = true
			return fmt.Errorf("a full sync is needed, because the stream cannot be applied: %w", err)
		}
		if next.wantsAck {
			u.requestAck()
		}
	}
}

func (u *unit) read(stream *resp.Reader) error {
	u.commands = slices.Delete(u.commands, 0, len(u.commands))
	u.whole = false
	u.wantsAck = false
	u.raw.Reset()
	for inMulti := false; ; {
		args, err := stream.Next(resp.Limits{Bulk: math.MaxInt64, Request: math.MaxInt64})
		if err != nil {
			return err
		}
		u.raw.Command(args...)
		is := func(name string) bool { return strings.EqualFold(args[0], name) }
		switch {
		case is("MULTI"), is("EXEC"):
			inMulti = is("MULTI")
		case is("REPLCONF"):
			u.wantsAck = true
		case is("PING"):
		case inMulti:
			u.commands = append(u.commands, slices.Clone(args))
		default:
			u.commands = append(u.commands, args)
		}
		u.whole = u.whole || is("EVAL") || is("EVALSHA")
		if !inMulti {
			return nil
		}
	}
}

// acknowledge tells the primary how far the replica has got, every second and
// when asked, until ctx is done or the connection fails.
func (u *uplink) acknowledge(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for asked := u.member != ""; ; {
		applied, synced, err := u.sendAck(-1)
		if st := u.n.store; err == nil && asked && st != nil && synced < applied {
			// It may be WAITAOF that asks. The node hears of the sync only after this does.
			if err = st.WaitSynced(st.Latest()); err == nil {
				_, _, err = u.sendAck(applied)
			}
		}
		if err != nil {
			return
		}
		select {
		case <-ticker.C:
			asked = false
		case <-u.ack:
			asked = true
		case <-ctx.Done():
			return
		}
	}
}

// sendAck is given an offset that is known to be on disk, and returns those it sent.
func (u *uplink) sendAck(onDisk int64) (applied, synced int64, err error) {
	n := u.n
	n.mu.Lock()
	applied, synced = n.position.offset, max(n.synced, onDisk)
	ack := []string{"REPLCONF", "ACK", strconv.FormatInt(applied, 10)}
	if n.store != nil && synced >= 0 {
		ack = append(ack, "FACK", strconv.FormatInt(synced, 10))
	}
	if u.member != "" {
		ack = append(ack, holdsOption, strconv.FormatInt(synced, 10))
	}
	if u.moonsett && n.wantsEffectsLocked() {
		ack = append(ack, wantEffects, "1")
	}
	n.mu.Unlock()
	return applied, synced, u.send(ack...)
}
