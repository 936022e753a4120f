package txn

import "github.com/moonsett/moonsett/internal/keyspace"

// Install replaces every database by its staged one. To watchers, waiters and the Observer each has
// been flushed.
func (tx *Tx) Install(staged *keyspace.Staging) error { return tx.editor.Install(staged) }
