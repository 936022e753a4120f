package scripting

import (
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// On a replica the stored cache is the primary's, and only the stream changes it.
// Were a client's EVAL to evict a script there, the primary's next EVALSHA would
// fail. So clients get a cache of their own, in memory.

// SetReplica says whether the server is a replica. On promotion, the scripts that
// clients have brought join the stored ones.
func (e *Engine) SetReplica(tx *txn.Tx, replica bool) {
	if e.replica.Swap(replica) && !replica {
		for s, pinned := range e.localScripts.drain() {
			e.scripts.add(tx, s, pinned)
		}
	}
}

// ownCache returns the cache that a transaction may change.
func (e *Engine) ownCache(tx *txn.Tx) *scriptCache {
	if e.replica.Load() && !tx.Replaying() {
		return &e.localScripts
	}
	return &e.scripts
}

// followCache applies what the primary has done to its cache, and reports whether
// the call says any such thing.
func (e *Engine) followCache(call *command.Call) bool {
	if !call.Tx.Replaying() || len(call.Args) != 4 {
		return false
	}
	mark, sha := call.Args[2], call.Args[3]
	switch mark {
	case txn.EvictedScript:
		e.scripts.evict(call.Tx, sha)
	case txn.EvictableScript:
		e.scripts.unpin(call.Tx, sha)
	default:
		return false
	}
	return true
}
