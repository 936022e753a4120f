package consensus

import (
	"errors"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/hashicorp/raft"
)

func mustOpenLogStore(t *testing.T, path string, fail func(error)) *logStore {
	t.Helper()
	l, err := openLogStore(path, fail)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.close() }) // all is synced
	return l
}

func vote(l *logStore, term uint64, candidate string) error {
	return errors.Join(l.SetUint64([]byte(voteTermKey), term), l.Set([]byte(candidateKey), []byte(candidate)))
}

func expectVote(t *testing.T, l *logStore, wantTerm uint64, want string) {
	t.Helper()
	term, _ := l.GetUint64([]byte(voteTermKey))
	if candidate, _ := l.Get([]byte(candidateKey)); term != wantTerm || string(candidate) != want {
		t.Errorf("the vote is for %q in term %d, want %q in %d", candidate, term, want, wantTerm)
	}
}

func TestRaftsLogIsReadBackWithItsGapsAndWithoutHalfAVote(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "log")
	if err := os.WriteFile(path+".new", make([]byte, 5000), 0o600); err != nil { // as a power cut may leave it
		t.Fatal(err)
	}
	l := mustOpenLogStore(t, path, func(err error) { t.Error(err) })
	err := errors.Join(l.StoreLogs([]*raft.Log{{Index: 1}, {Index: 2}, {Index: 9, Term: 3}}), l.DeleteRange(1, 1),
		l.SetUint64([]byte(termKey), 4), vote(l, 3, "a"), l.SetUint64([]byte(voteTermKey), 4), l.close())
	if err != nil {
		t.Fatal(err)
	}

	l = mustOpenLogStore(t, path, func(err error) { t.Error(err) })
	expectVote(t, l, 3, "a")
	first, _ := l.FirstIndex()
	last, _ := l.LastIndex()
	term, _ := l.GetUint64([]byte(termKey))
	var entry raft.Log
	if err := l.GetLog(9, &entry); err != nil || entry.Term != 3 || first != 2 || last != 9 || term != 4 {
		t.Errorf("the log runs from %d to %d in term %d, and ends with %+v, %v", first, last, term, entry, err)
	}
}

func TestAFailedWriteNeitherReturnsNorShowsNorIsFollowed(t *testing.T) {
	t.Parallel()
	path, failures := filepath.Join(t.TempDir(), "log"), 0
	l := mustOpenLogStore(t, path, func(error) { failures++ })
	expectNoReturn := func() {
		var voter sync.WaitGroup
		voter.Go(func() { t.Errorf("the vote returned %v", vote(l, 2, "b")) })
		voter.Wait()
		expectVote(t, l, 1, "a")
	}
	if err := errors.Join(vote(l, 1, "a"), l.file.Close()); err != nil {
		t.Fatal(err)
	}
	expectNoReturn()
	var err error
	if l.file, err = openBolt(path); err != nil {
		t.Fatal(err)
	}
	expectNoReturn()
	if failures != 1 {
		t.Errorf("%d failures were reported", failures)
	}
}
