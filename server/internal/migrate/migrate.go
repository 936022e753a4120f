// Package migrate has MIGRATE, which moves keys to another server, and the part that its target
// plays in a cluster.
package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// A Host is the server that keys leave, or come to.
type Host interface {
	DialTarget(ctx context.Context, address string) (net.Conn, error)
	// Aborting is done once the server cuts its requests short.
	Aborting() context.Context
	IsReplica() bool
}

// A Cluster is the server's part in one, or in a Sentinel group, if any. cluster.Node documents the methods.
type Cluster interface {
	BeginTransfer(*command.Call, slot.Slot) (*cluster.Transfer, error)
	ExpectTicket(source string, t cluster.Ticket)
	WaitContext() context.Context
}

// A Migrator is safe for concurrent use.
type Migrator struct {
	host    Host
	cluster Cluster
	pool    pool
}

// New returns a migrator.
func New(host Host, cluster Cluster) *Migrator { return &Migrator{host: host, cluster: cluster} }

// Family returns MIGRATE.
func (mg *Migrator) Family() command.Family {
	const (
		flags = command.Write | command.MovesKeys | command.Irreversible | command.Nondeterministic
		use   = command.RW | command.Access | command.Delete
	)
	return command.Family{Name: "transfer", Categories: command.CatKeyspace | command.CatDangerous, Commands: []*command.Command{{
		Name: "migrate", Arity: -6, Flags: flags, Run: mg.migrate, Redact: redact,
		Keys:    []command.KeySpec{{Use: use, Find: findKeys}},
		Syntax:  "host port key db milliseconds [COPY] [REPLACE] [AUTH password | AUTH2 username password] [KEYS key [key ...]]",
		Summary: "Moves keys to another server. With KEYS, the first key is the empty string.",
	}}}
}

// migrate holds its keys' slots until the target has answered, which it does when its
// copies are safe.
func (mg *Migrator) migrate(call *command.Call) error {
	m, err := parse(call.Args)
	if err != nil {
		return err
	}
	call.Propagate()
	for _, key := range m.keys {
		call.Tx.Lock(key)
	}
	var transfer *cluster.Transfer
	ctx, cancel := context.WithCancel(mg.host.Aborting())
	defer cancel()
	defer context.AfterFunc(mg.cluster.WaitContext(), cancel)()
	if call.Config.ClusterEnabled && len(m.keys) > 0 {
		if transfer, err = mg.cluster.BeginTransfer(call, slot.Of(m.keys[0])); err != nil {
			return err
		}
	}
	db := call.DB()
	if m.keys = slices.DeleteFunc(slices.Clone(m.keys), func(key string) bool { return !db.Exists(key) }); len(m.keys) == 0 {
		call.Reply.Status("NOKEY")
		return nil
	}
	if transfer != nil && !m.keep {
		if err := transfer.Prepare(m.timeout, mg.waitOnTarget(m.address, m.auth)); err != nil {
			return txn.Keep(err)
		}
	}
	request, err := m.encode(call, transfer)
	if err != nil {
		return err
	}

	certain := false
	sending := func() {
		if transfer != nil {
			transfer.Sending(call.Tx, m.keys, func() bool { return certain })
		}
	}
	replies, repeated, err := mg.sendToTarget(ctx, m.address, m.timeout, request, sending)
	if err == nil && transfer != nil {
		err = transfer.AwaitSafe(m.timeout, replies[len(replies)-1] == waitAOFReply)
	}
	// With COPY, or after a refused AUTH or SELECT, nothing is deleted though the keys may have been taken.
	certain = err == nil && !repeated && !m.keep &&
		!slices.ContainsFunc(replies[:request.selectAt+1], func(reply string) bool { return reply != "+OK" })
	if err == nil || transfer == nil {
		err = cmp.Or(m.deleteMoved(call, request, replies), err)
	}
	if err != nil {
		return txn.Keep(err)
	}
	return call.OK()
}

func (mg *Migrator) waitOnTarget(address string, auth []string) cluster.Wait {
	return func(ctx context.Context, replicas int, timeout time.Duration) int {
		r := &targetRequest{waits: true}
		if auth != nil {
			r.add(auth...)
		}
		r.add("WAIT", strconv.Itoa(replicas), strconv.FormatInt(max(timeout.Milliseconds(), 1), 10))
		replies, _, err := mg.sendToTarget(ctx, address, 2*timeout, r, func() {})
		if err != nil {
			return 0
		}
		count, _ := strconv.Atoi(strings.TrimPrefix(replies[len(replies)-1], ":")) // an error counts as none
		return count
	}
}

// A targetRequest is all that one MIGRATE sends: so many commands, a RESTORE for each key
// among them.
type targetRequest struct {
	resp.Buffer
	commands, selectAt, restoreAt int
	// waits is set if it is a WAIT instead.
	waits bool
}

func (r *targetRequest) add(args ...string) {
	r.Command(args...)
	r.commands++
}

func (m *migration) encode(call *command.Call, transfer *cluster.Transfer) (*targetRequest, error) {
	r, restore := new(targetRequest), "RESTORE"
	if m.auth != nil {
		r.add(m.auth...)
	}
	r.selectAt = r.commands
	r.add("SELECT", m.db)
	if transfer != nil {
		restore = "RESTORE-ASKING"
		r.add("MOONSETT", "SOURCE", transfer.Source) // by itself, since an older release must still take the floor
		r.add("MOONSETT", "TRANSFER", fmt.Sprint(transfer.Ticket.Version), fmt.Sprint(transfer.Ticket.Count), fmt.Sprint(transfer.Floor))
	}
	r.restoreAt = r.commands
	for _, key := range m.keys {
		value, _ := call.DB().Export(key)
		payload, err := rdb.Dump(value)
		if err != nil {
			return nil, fmt.Errorf("ERR %w", err)
		}
		// The time left goes, since the target has another clock.
		left, _ := call.DB().Expiry(key)
		if left != 0 {
			left = max(left-call.Tx.Now(), 1)
		}
		args := []string{restore, key, strconv.FormatInt(left, 10), payload}
		if m.replace {
			r.add(append(args, "REPLACE")...)
		} else {
			r.add(args...)
		}
	}
	if transfer != nil {
		r.add("WAITAOF", "1", "0", "0") // these keys may be old, so no appendfsync may lose them
	}
	return r, nil
}

// deleteMoved deletes the keys that the target has taken, and returns its first error. Those
// for Moonsett's own commands do not count, since it may be a Redis.
func (m *migration) deleteMoved(call *command.Call, r *targetRequest, replies []string) (err error) {
	deleted := []string{"DEL"}
	for i, reply := range replies[:min(len(replies), r.restoreAt+len(m.keys))] {
		switch why, failed := strings.CutPrefix(reply, "-"); {
		case failed && i <= r.selectAt:
			return errors.New("ERR Target instance replied with error: " + why)
		case i < r.restoreAt:
		case failed:
			err = cmp.Or(err, errors.New("ERR Target instance replied with error: "+why))
		case !m.keep:
			call.DB().Delete(m.keys[i-r.restoreAt])
			deleted = append(deleted, m.keys[i-r.restoreAt])
		}
	}
	if len(deleted) > 1 {
		call.Propagate(deleted...)
	}
	return err
}
