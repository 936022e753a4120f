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

// A transaction is what a replica applies at once: a command, or all that stands between MULTI and
// EXEC.
type transaction struct {
	commands [][]string
	raw      resp.Buffer // as it stood in the stream
	whole    bool        // it runs a script
	wantsAck bool
}

// follow applies the stream until the connection fails.
func (pc *primaryConn) follow(follower Follower) error {
	n := pc.n
	n.mu.Lock()
	db := max(n.position.db, 0)
	n.mu.Unlock()

	var next transaction
	atCommit := func() {
		n.extendLocked(next.raw.Bytes(), next.whole)
		n.position.db, n.lastWrite = db, n.position.offset
	}
	finish := func(selected int) error {
		err := pc.ctx.Err()
		if err == nil {
			db, pc.atCommit = selected, atCommit
		}
		return err
	}
	for stream := resp.NewReader(pc.in); ; {
		if err := next.read(stream); err != nil {
			return err
		}
		if err := follower.Apply(pc.ctx, db, next.commands, finish); err != nil {
			// To skip it would be to differ from the primary for good.
			pc.diverged = true
			return fmt.Errorf("a full sync is needed, because the stream cannot be applied: %w", err)
		}
		if next.wantsAck {
			pc.requestAck()
		}
	}
}

func (t *transaction) read(stream *resp.Reader) error {
	t.commands = slices.Delete(t.commands, 0, len(t.commands))
	t.whole = false
	t.wantsAck = false
	t.raw.Reset()
	for inMulti := false; ; {
		args, err := stream.Next(resp.Limits{Bulk: math.MaxInt64, Request: math.MaxInt64})
		if err != nil {
			return err
		}
		t.raw.Command(args...)
		is := func(name string) bool { return strings.EqualFold(args[0], name) }
		switch {
		case is("MULTI"), is("EXEC"):
			inMulti = is("MULTI")
		case is("REPLCONF"):
			t.wantsAck = true
		case is("PING"):
		case inMulti:
			t.commands = append(t.commands, slices.Clone(args))
		default:
			t.commands = append(t.commands, args)
		}
		t.whole = t.whole || is("EVAL") || is("EVALSHA")
		if !inMulti {
			return nil
		}
	}
}

// acknowledge tells the primary how far the replica has got, every second and
// when asked, until ctx is done or the connection fails.
func (pc *primaryConn) acknowledge(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for asked := pc.member != ""; ; {
		applied, synced, err := pc.sendAck(-1)
		if st := pc.n.store; err == nil && asked && st != nil && synced < applied {
			// It may be WAITAOF that asks. The node hears of the sync only after this does.
			if err = st.WaitSynced(st.Latest()); err == nil {
				_, _, err = pc.sendAck(applied)
			}
		}
		if err != nil {
			return
		}
		select {
		case <-ticker.C:
			asked = false
		case <-pc.ack:
			asked = true
		case <-ctx.Done():
			return
		}
	}
}

// sendAck sends REPLCONF ACK, and returns the offsets in it. onDisk is an offset that is known to
// be synced, or -1.
func (pc *primaryConn) sendAck(onDisk int64) (applied, synced int64, err error) {
	n := pc.n
	n.mu.Lock()
	applied, synced = n.position.offset, max(n.synced, onDisk)
	ack := []string{"REPLCONF", "ACK", strconv.FormatInt(applied, 10)}
	if n.store != nil && synced >= 0 {
		ack = append(ack, "FACK", strconv.FormatInt(synced, 10))
	}
	if pc.member != "" {
		ack = append(ack, holdsOption, strconv.FormatInt(synced, 10))
	}
	if pc.moonsett && n.wantsEffectsLocked() {
		ack = append(ack, wantEffects, "1")
	}
	n.mu.Unlock()
	return applied, synced, pc.send(ack...)
}
