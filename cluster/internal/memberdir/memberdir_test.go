package memberdir

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/cluster/internal/topology"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func load(t *testing.T, path string) (*Dir, *Record, error) {
	t.Helper()
	d := &Dir{path: path}
	t.Cleanup(func() { _ = d.Close() }) // the test may have closed it
	r, err := d.Load()
	return d, r, err
}

func TestAMemberKeepsItsIdentityAndItsFolderToItself(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "cluster")
	first, r, err := load(t, path)
	if _, missing := os.Stat(path); r != nil || err != nil || missing == nil {
		t.Fatalf("a new node has the record %v, %v, or a folder", r, err)
	}
	must(t, first.Save("a", &topology.Topology{ID: "group"}))
	if _, _, err := load(t, path); err == nil || !strings.Contains(err.Error(), "in use by another server") {
		t.Errorf("a second server gets %v", err)
	}
	must(t, first.Close())
	second, r, err := load(t, path)
	must(t, err)
	if r.Self != "a" || r.Topology.ID != "group" || !bytes.Equal(second.PublicKey(), first.PublicKey()) {
		t.Errorf("the record is %+v", r)
	}
}

func TestARecordThatCannotBeTrustedIsRefused(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		`{"Format":3,"Self":1}`:                                "use a newer release",
		`{"Format":2,"Se`:                                      "is damaged",
		`{"Format":2,"Self":"a"}`:                              "names no node",
		`{"Format":2,"Self":"a","Topology":{}}`:                "has no key",
		`{"Format":1,"Self":"a","Topology":{},"CopyOf":"b:1"}`: "a member which ran beside it, at b:1",
	} {
		path := t.TempDir()
		must(t, os.WriteFile(filepath.Join(path, "member.json"), []byte(text), 0o600))
		if _, _, err := load(t, path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v", text, err)
		}
	}
}

func TestAnOldRecordGetsAKeyThatIsSavedAtOnce(t *testing.T) {
	t.Parallel()
	path := t.TempDir()
	must(t, os.WriteFile(filepath.Join(path, "member.json"), []byte(`{"Format":1,"Self":"a","Topology":{}}`), 0o600))
	first, _, err := load(t, path)
	must(t, errors.Join(err, first.Close()))
	second, _, err := load(t, path)
	must(t, err)
	if !bytes.Equal(first.PublicKey(), second.PublicKey()) {
		t.Error("the key has changed")
	}
}

func TestDraftsAndEarlierGenerationsAreRemoved(t *testing.T) {
	t.Parallel()
	d := &Dir{path: t.TempDir()}
	for _, name := range []string{"member.json.new-1", "raft-group-0", "sentinel.json"} {
		must(t, os.WriteFile(filepath.Join(d.path, name), nil, 0o600))
	}
	_, err := d.RaftDir(&topology.Topology{ID: "group", Generation: 1})
	must(t, errors.Join(err, d.Lock(), d.Close()))
	if left, _ := fs.Glob(os.DirFS(d.path), "*"); !slices.Equal(left, []string{"raft-group-1", "sentinel.json"}) {
		t.Errorf("the folder holds %v", left)
	}
}
