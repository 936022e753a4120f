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
	// startupWait is how long it waits: some rounds of the leader's probes, and of the replicas' tries to connect.
	startupWait = 750 * time.Millisecond
	// earlyReadWait is how long reads wait. It is longer, since it holds up only those who read.
	earlyReadWait = 2 * startupWait
	// callExpiry is how long a call counts as recent.
	callExpiry = 5 * time.Second
)

// memberCalls remembers the last handshake that a member of some group began, while this node was in
// no group or alone in one.
type memberCalls struct{ last atomic.Pointer[memberCall] }

type memberCall struct {
	shard string
	at    time.Time
}

// record notes a handshake's challenge, if the caller expected a server of some shard at this address.
func (s *memberCalls) record(challengeText string) {
	var c challenge
	if json.Unmarshal([]byte(challengeText), &c) == nil && c.Shard != "" {
		s.last.Store(&memberCall{c.Shard, time.Now()})
	}
}

// recentShard returns the shard that a recent caller expected this node to be in, or "".
func (s *memberCalls) recentShard() string {
	if call := s.last.Load(); call != nil && time.Since(call.at) < callExpiry {
		return call.shard
	}
	return ""
}

// CheckEmptyRead checks a read from an empty server that is in no group. It fails if members still
// call the server, which has then lost its disk. Just after the start, it has the read wait to see
// whether any do.
func (n *Node) CheckEmptyRead() error {
	switch {
	case n.memberCalls.recentShard() != "":
		return errNoLease
	case time.Since(n.started) < earlyReadWait:
		return n.earlyRead
	}
	return nil
}

// newEarlyRead returns the reply that has reads wait until earlyReadWait from now.
func newEarlyRead() *Redirect {
	settled := make(chan struct{})
	time.AfterFunc(earlyReadWait, func() { close(settled) })
	return &Redirect{reply: errNoLease.reply, Settled: settled}
}

// checkFirstPrimary returns why the server must not become the first primary with a name, or not yet, if so.
func (n *Node) checkFirstPrimary(name string) error {
	switch {
	case n.memberCalls.recentShard() == name:
		return errors.New("ERR Members of an earlier group still take this server for one of theirs, so it founds no other. " +
			"If they have lost their majority, send one of them SENTINEL RECOVER; if this server has left them, SENTINEL RESET; or stop them")
	case time.Since(n.started) < startupWait && n.host.Holds() == "":
		return errBusyJoining
	}
	return nil
}
