package replication

import (
	"slices"
	"strconv"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
)

// stream implements txn.Stream for a Node that is a primary.
type stream Node

// Append is called with the transaction's locks held, and adds to the stream and
// to the journal under one mutex. So all three agree on the order of commits.
func (s *stream) Append(rows *store.Changes, effects []txn.Effect) (seq store.Seq, behind bool) {
	n := (*Node)(s)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.backlog == nil || n.IsReplica() {
		return n.commitLocked(rows)
	}
	whole := n.encodeLocked(effects)
	n.extendLocked(n.encoded.Bytes(), whole)
	n.lastWrite = n.position.offset
	n.encoded.Reset()
	seq, behind = n.commitLocked(rows)
	return n.addPendingLocked(seq), behind
}

// appendControlLocked adds a command that changes no data to a primary's stream.
func (n *Node) appendControlLocked(command []byte) {
	n.extendLocked(command, false)
	n.commitLocked(new(store.Changes))
}

func (n *Node) extendLocked(data []byte, holdsWholeScript bool) {
	n.position.offset += int64(len(data))
	if holdsWholeScript {
		n.position.lastScriptEnd = n.position.offset
	}
	if n.backlog.add(data) {
		n.enforceLimitsLocked()
	}
}

// encodeLocked encodes one transaction, and reports whether it has a whole script.
func (n *Node) encodeLocked(effects []txn.Effect) (whole bool) {
	commands := n.commands
	for _, effect := range effects {
		switch run := effect.Script; {
		case run == nil:
			n.noteCacheChangeLocked(effect.Args)
			commands = append(commands, effect)
		case run.Replayable && n.sendsWholeLocked():
			commands, whole = append(commands[:len(commands)-run.Effects], n.wholeLocked(effect)), true
		default:
			n.stats.EffectsRuns++
		}
	}
	if len(commands) > 1 {
		n.selectLocked(commands[0].DB)
		n.encoded.Command("MULTI")
	}
	for _, command := range commands {
		n.selectLocked(command.DB)
		n.encoded.Command(command.Args...)
	}
	if len(commands) > 1 {
		n.encoded.Command("EXEC")
	}
	clear(commands[:cap(commands)])
	if cap(commands) <= 64 {
		n.commands = commands[:0]
	}
	return whole
}

func (n *Node) selectLocked(db int) {
	if db != txn.AnyDB && db != n.position.db {
		n.position.db = db
		n.encoded.Command("SELECT", strconv.Itoa(db))
	}
}

// sendsWholeLocked reports whether scripts may be replicated verbatim ("whole") rather than as
// effects. They may not while a real Redis could be in the chain, since it has another Lua.
func (n *Node) sendsWholeLocked() bool {
	return n.host.Settings().ScriptReplication == "auto" && !n.wantsEffectsLocked()
}

func (n *Node) wantsEffectsLocked() bool {
	return slices.ContainsFunc(n.replicas, (*replicaConn).needsEffects) || !n.effectsUntil.IsZero() && time.Now().Before(n.effectsUntil)
}

// wholeLocked returns a script's run as an EVALSHA, or as an EVAL unless every
// replica is known to hold the script.
func (n *Node) wholeLocked(effect txn.Effect) txn.Effect {
	run := effect.Script
	n.stats.WholeRuns++
	if n.knownScripts[run.SHA] && run.BySHA {
		effect.Args[0], effect.Args[1] = "EVALSHA", run.SHA
		return effect
	}
	n.knownScripts[run.SHA] = true
	if run.BySHA {
		n.stats.RewrittenRuns++
	}
	effect.Args[0], effect.Args[1] = "EVAL", run.Source
	return effect
}

func (n *Node) noteCacheChangeLocked(args []string) {
	switch {
	case args[0] != "SCRIPT":
	case args[1] == "FLUSH":
		clear(n.knownScripts)
	case args[1] == "EXISTS" && args[2] == txn.EvictedScript:
		delete(n.knownScripts, args[3])
	}
}

// encode returns a command as it stands in a stream.
func encode(args ...string) []byte {
	var b resp.Buffer
	b.Command(args...)
	return b.Bytes()
}
