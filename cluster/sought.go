package cluster

import (
	"errors"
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

func (n *Node) isSought() bool {
	sought := n.sought.Load()
	return sought != nil && time.Since(*sought) < callMemory
}

// MayBeLostPrimary is for a read from an empty server that is in no group. It returns why that must
// not be answered, or not yet, if so.
func (n *Node) MayBeLostPrimary() error {
	left := 2*firstCall - time.Since(n.started) // a read can wait longer than a whole group
	switch {
	case n.isSought():
		return errNoLease
	case left <= 0:
		return nil
	}
	settled := make(chan struct{})
	time.AfterFunc(left, func() { close(settled) })
	return &Detour{reply: errNoLease.reply, Settled: settled}
}

// mayFound returns why the server must not become the first primary of a group, or not yet, if so.
func (n *Node) mayFound() error {
	switch {
	case n.isSought():
		return errors.New("ERR Members of an earlier group still take this server for one of theirs, so it founds no other. " +
			"If they have lost their majority, send one of them SENTINEL RECOVER; if they are of no use, stop them")
	case time.Since(n.started) < firstCall && n.host.Holds() == "":
		return errBusyJoining
	}
	return nil
}
