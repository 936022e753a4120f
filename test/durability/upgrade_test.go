//go:build long && !race

package durability

import (
	"archive/zip"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// inUpgrades returns a scene for each kept store of an earlier version: the first start on it.
func inUpgrades(t *testing.T) (scenes []scene) {
	t.Helper()
	paths, err := filepath.Glob("../testdata/stores/*.zip")
	if err != nil || len(paths) == 0 {
		t.Fatalf("there are no stores: %v", err)
	}
	for _, path := range paths {
		archive, err := zip.OpenReader(path)
		must(t, err)
		t.Cleanup(func() { _ = archive.Close() }) // it was only read
		scenes = append(scenes, scene{
			name:    "upgrade-" + strings.TrimSuffix(filepath.Base(path), ".zip"),
			prepare: func(tr *trial) { tr.unpack(archive) },
			act:     (*trial).serve,
			verify:  func(tr *trial) { tr.verifyFacts(archive) },
		})
	}
	return scenes
}

// unpack holds a server on a kept store. A file's comment is its size, with the zeros at its end.
func (tr *trial) unpack(archive *zip.ReadCloser) {
	const folder = "moonsett-data"
	store, err := fs.Sub(archive, folder)
	must(tr.t, errors.Join(err, os.CopyFS(tr.storeDir(), store)))
	for _, file := range archive.File {
		if name, ok := strings.CutPrefix(file.Name, folder); ok {
			must(tr.t, os.Truncate(tr.storeDir()+name, testbed.Reply{Text: file.Comment}.Int()))
		}
	}
	if tr.disk != nil {
		tr.disk.Sync()
	}
	tr.hold()
}

// verifyFacts restarts the server, which must then answer as the one that wrote the store did.
func (tr *trial) verifyFacts(archive *zip.ReadCloser) {
	var facts struct {
		Answers []struct {
			Command []string
			Reply   string
		}
	}
	text, err := fs.ReadFile(archive, "facts.json")
	must(tr.t, errors.Join(err, json.Unmarshal(text, &facts)))
	tr.restart()
	c := testbed.Dial(tr.t, tr.addr())
	for _, w := range tr.load {
		// One of the answers is a digest of all keys.
		c.Expect(":…", slices.AppendSeq([]string{"DEL", w.tag}, maps.Keys(w.acknowledged))...)
	}
	for _, answer := range facts.Answers {
		c.Expect(answer.Reply, answer.Command...)
	}
}
