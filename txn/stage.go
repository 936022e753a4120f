package txn

import "github.com/moonsett/moonsett/internal/keyspace"

// Install replaces every database by that of a stage. To watchers, waiters and
// the Observer each has been flushed.
func (tx *Tx) Install(stage *keyspace.Stage) error { return tx.editor.Install(stage) }
