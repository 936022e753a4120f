package cluster

import (
	"encoding/json"
	"errors"
	"sync/atomic"
	"time"
)

// A server that has lost its disk does not know that it was a member, and its clients and
// settings may still take it for the primary. But the other members keep calling it. So for
// a moment after its start it waits to see whether any do.

const (
	// firstCall is that moment: some rounds of the leader's probes, and of the replicas' tries to connect.
	firstCall = 750 * time.Millisecond
	// callMemory is how long a call counts.
	callMemory = 5 * time.Second
)

// sought holds the last call by a member of some group, while the node was in none or alone in one.
type sought struct{ last atomic.Pointer[memberCall] }

type memberCall struct {
	shard string
	at    time.Time
}

// note passes over a call that looks for no server.
func (s *sought) note(challengeText string) {
	var c challenge
	if json.Unmarshal([]byte(challengeText), &c) == nil && c.Shard != "" {
		s.last.Store(&memberCall{c.Shard, time.Now()})
	}
}

// lately returns the shard whose member was looked for, or "".
func (s *sought) lately() string {
	if call := s.last.Load(); call != nil && time.Since(call.at) < callMemory {
		return call.shard
	}
	return ""
}

// MayBeLostPrimary is for a read from an empty server that is in no group. It returns why that must
// not be answered, or not yet, if so.
func (n *Node) MayBeLostPrimary() error {
	left := 2*firstCall - time.Since(n.started) // a read can wait longer than a whole group
	switch {
	case n.sought.lately() != "":
		return errNoLease
	case left <= 0:
		return nil
	}
	settled := make(chan struct{})
	time.AfterFunc(left, func() { close(settled) })
	return &Redirect{reply: errNoLease.reply, Settled: settled}
}

// mayFound returns why the server must not become the first primary with a name, or not yet, if so.
func (n *Node) mayFound(name string) error {
	switch {
	case n.sought.lately() == name:
		return errors.New("ERR Members of an earlier group still take this server for one of theirs, so it founds no other. " +
			"If they have lost their majority, send one of them SENTINEL RECOVER; if this server has left them, SENTINEL RESET; or stop them")
	case time.Since(n.started) < firstCall && n.host.Holds() == "":
		return errBusyJoining
	}
	return nil
}
