package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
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

func (s *Server) migrateFamily() command.Family {
	const use = command.RW | command.Access | command.Delete
	return command.Family{Name: "transfer", Categories: command.CatKeyspace | command.CatDangerous, Commands: []*command.Command{{
		Name: "migrate", Arity: -6, Flags: command.Write | command.MovesKeys | command.Irreversible | command.Nondeterministic, Run: s.migrate, Redact: redactMigrate,
		Keys:    []command.KeySpec{{Use: use, Find: findMigrateKeys}},
		Syntax:  "host port key db milliseconds [COPY] [REPLACE] [AUTH password | AUTH2 username password] [KEYS key [key ...]]",
		Summary: "Moves keys to another server. With KEYS, the first key is the empty string.",
	}}}
}

// A migration is the arguments of MIGRATE.
type migration struct {
	address, db   string
	timeout       time.Duration
	keep, replace bool
	auth          []string
	keys          []string
}

// migrateOptionsAt is where MIGRATE's options begin.
const migrateOptionsAt = 6

// eachMigrateOption calls visit with the place of each option and of its last value, up to KEYS.
func eachMigrateOption(args []string, visit func(option string, at, last int)) {
	for at := migrateOptionsAt; at < len(args); at++ {
		option := command.Keyword(args[at])
		last := at + map[string]int{"AUTH": 1, "AUTH2": 2, "KEYS": len(args) - at - 1}[option]
		visit(option, at, last)
		at = last
	}
}

func findMigrateKeys(args []string) []int {
	found := []int{3}
	eachMigrateOption(args, func(option string, at, last int) {
		if option == "KEYS" {
			for found = nil; at < last; at++ {
				found = append(found, at+1)
			}
		}
	})
	return found
}

func redactMigrate(args []string) {
	eachMigrateOption(args, func(option string, at, last int) {
		if strings.HasPrefix(option, "AUTH") {
			redactFrom(at + 1)(args[:min(last+1, len(args))])
		}
	})
}

func parseMigration(args []string) (m migration, err error) {
	m = migration{address: net.JoinHostPort(args[1], args[2]), db: args[4], keys: args[3:4]}
	eachMigrateOption(args, func(option string, at, last int) {
		switch {
		case option == "COPY":
			m.keep = true
		case option == "REPLACE":
			m.replace = true
		case (option == "AUTH" || option == "AUTH2") && last < len(args):
			m.auth = append([]string{"AUTH"}, args[at+1:last+1]...)
		case option == "KEYS" && args[3] != "":
			err = cmp.Or(err, errors.New("ERR When using MIGRATE KEYS option, the key argument must be set to the empty string"))
		case option == "KEYS":
			m.keys = slices.Compact(slices.Sorted(slices.Values(args[at+1:])))
		default:
			err = cmp.Or(err, command.ErrSyntax)
		}
	})
	millis, timeoutErr := command.ParseInt(args[5])
	_, dbErr := command.ParseInt(m.db)
	m.timeout = time.Duration(min(millis, math.MaxInt32)) * time.Millisecond
	if millis <= 0 {
		m.timeout = time.Second
	}
	return m, cmp.Or(err, timeoutErr, dbErr)
}

// migrate holds its keys' slots until the target has answered, which it does when its
// copies are safe.
func (s *Server) migrate(call *command.Call) error {
	m, err := parseMigration(call.Args)
	if err != nil {
		return err
	}
	call.Propagate()
	for _, key := range m.keys {
		call.Tx.Lock(key)
	}
	var transfer *cluster.Transfer
	ctx, cancel := context.WithCancel(s.aborting)
	defer cancel()
	if call.Config.ClusterEnabled && len(m.keys) > 0 {
		if transfer, err = s.group.BeginTransfer(call.Tx, slot.Of(m.keys[0])); err != nil {
			return err
		}
		defer context.AfterFunc(transfer.Context, cancel)()
	}
	db := call.DB()
	if m.keys = slices.DeleteFunc(slices.Clone(m.keys), func(key string) bool { return !db.Exists(key) }); len(m.keys) == 0 {
		call.Reply.Status("NOKEY")
		return nil
	}
	if transfer != nil && !m.keep {
		if err := transfer.Prepare(m.timeout, s.waitOnTarget(m.address, m.auth)); err != nil {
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
	replies, repeated, err := s.sendToTarget(ctx, m.address, m.timeout, request, sending)
	if err == nil && transfer != nil {
		err = transfer.Secure(m.timeout)
	}
	// After a refused AUTH or SELECT nothing is deleted, though the keys may have been taken.
	certain = err == nil && !repeated && !slices.ContainsFunc(replies[:request.selectAt+1], func(reply string) bool { return reply != "+OK" })
	if err == nil || transfer == nil {
		err = cmp.Or(m.deleteMoved(call, request, replies), err)
	}
	if err != nil {
		return txn.Keep(err)
	}
	return call.OK()
}

func (s *Server) waitOnTarget(address string, auth []string) cluster.Wait {
	return func(ctx context.Context, replicas int, timeout time.Duration) int {
		r := &targetRequest{waits: true}
		if auth != nil {
			r.add(auth...)
		}
		r.add("WAIT", strconv.Itoa(replicas), strconv.FormatInt(max(timeout.Milliseconds(), 1), 10))
		replies, _, err := s.sendToTarget(ctx, address, 2*timeout, r, func() {})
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

// expectTransfer is the target's side.
func (c *conn) expectTransfer(call *command.Call) error {
	var numbers [3]int
	for i, arg := range call.Args[2:] {
		var err error
		if numbers[i], err = command.ParseIntIn(arg, 0, math.MaxInt); err != nil {
			return err
		}
	}
	if !call.Config.ClusterEnabled || c.srv.replication.IsReplica() {
		return errors.New("ERR This is no primary of a cluster")
	}
	// No sequence gets so far ahead of the clock, and one that did would soon be used up.
	if int64(numbers[2]) > time.Now().AddDate(50, 0, 0).UnixMicro() {
		return errors.New("ERR The floor is out of range")
	}
	c.routing.ticket = &cluster.Ticket{Version: uint64(numbers[0]), Count: uint64(numbers[1])}
	c.srv.group.CatchUp(c.routing.ticket.Version)
	call.Tx.PassSequence(int64(numbers[2]))
	return call.OK()
}
