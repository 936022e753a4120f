package scripting

import (
	"strings"
	"sync"

	"github.com/moonsett/moonsett/txn"
)

// This file is the script cache as a transaction sees it. A script that it brings joins the
// cache at its commit, so that others see it along with the rest, and a rerun finds no trace of it.

// txScripts holds the scripts that a transaction has loaded so far, by SHA-1. It is kept in
// txn.Tx.Local.
type txScripts map[string]*script

// findScript returns the script with a SHA-1, or nil.
func (e *Engine) findScript(tx *txn.Tx, sha string) *script {
	if own, _ := tx.Local.(txScripts); own != nil && own[strings.ToLower(sha)] != nil {
		return own[strings.ToLower(sha)]
	}
	s := e.scripts.find(tx, sha)
	if s == nil && !tx.Replaying() {
		s = e.localScripts.find(tx, sha)
	}
	if s != nil {
		tx.Consult(txn.Scripts, s)
		return s
	}
	sha = strings.ToLower(sha)
	for fact := range tx.Consulted(txn.Scripts) {
		if evicted, ok := fact.(*script); ok && evicted.name == sha && evicted.Holds() {
			return evicted // it was there when the transaction first looked
		}
	}
	tx.Consult(txn.Scripts, missingScript{e, sha})
	return nil
}

// A missingScript is the txn.Fact that no cache has a SHA-1.
type missingScript struct {
	e   *Engine
	sha string
}

func (m missingScript) Holds() bool {
	return !m.e.scripts.has(m.sha, false) && !m.e.localScripts.has(m.sha, false)
}

// addScript returns the script with this source, which it compiles and has cached if it is new.
func (e *Engine) addScript(tx *txn.Tx, source string, pin bool) (s *script, err error) {
	sha, cache := sha1Hex(source), e.ownCache(tx)
	if s = cache.find(tx, sha); s != nil && (!pin || cache.has(sha, true)) {
		tx.Consult(txn.Scripts, s)
		return s, nil
	}
	if s == nil {
		if s, err = e.pending.compile(sha, source); err != nil {
			return nil, err
		}
	}
	keep := func() {
		e.ownCache(tx).add(tx, s, pin)
		e.pending.forget(sha)
	}
	if tx.Replaying() {
		keep() // the primary may go on to say whether it is pinned
		return s, nil
	}
	own, _ := tx.Local.(txScripts)
	if own == nil {
		own = txScripts{}
		tx.Local = own
	}
	own[sha] = s
	tx.AlterAtCommit(txn.Scripts, keep)
	return s, nil
}

// pendingScripts await their first commit. Transactions that load the same one share it, and so its
// code and its statistics. The zero value is ready.
type pendingScripts struct {
	mu    sync.Mutex
	bySHA map[string]*script
}

func (n *pendingScripts) compile(sha, source string) (*script, error) {
	s, err := n.share(sha, source)
	if err != nil {
		return nil, err
	}
	if _, err := s.chunk(); err != nil {
		n.forget(sha)
		return nil, err
	}
	return s, nil
}

func (n *pendingScripts) share(sha, source string) (*script, error) {
	const most = 64 // that commit may never come
	n.mu.Lock()
	defer n.mu.Unlock()
	if s := n.bySHA[sha]; s != nil {
		return s, nil
	}
	s, err := newScript(sha, source)
	if err != nil {
		return nil, err
	}
	if n.bySHA == nil || len(n.bySHA) >= most {
		n.bySHA = map[string]*script{}
	}
	n.bySHA[sha] = s
	return s, nil
}

func (n *pendingScripts) forget(sha string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.bySHA, sha)
}

func (n *pendingScripts) programs() (all []*program) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, s := range n.bySHA {
		all = append(all, &s.program)
	}
	return all
}
