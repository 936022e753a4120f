package consensus

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/moonsett/moonsett/internal/safefile"
)

// A snapshotStore adds checks and syncs to the Raft library's own. A snapshot that fails does no harm:
// the log is kept, and the next is made afresh.
type snapshotStore struct {
	*raft.FileSnapshotStore
	dir    string
	report func(work string, err error)
}

const (
	// A snapshot is a folder named term-index-time, with draftSuffix until it is whole.
	draftSuffix  = ".tmp"
	snapshotWork = "save a snapshot of Raft's log"
)

// openSnapshotStore makes their folder within raftDir, which the caller must sync.
func openSnapshotStore(raftDir string, log hclog.Logger, report func(string, error)) (*snapshotStore, error) {
	const kept = 2
	store, err := raft.NewFileSnapshotStoreWithLogger(raftDir, kept, log)
	if err != nil {
		return nil, err
	}
	s := &snapshotStore{store, filepath.Join(raftDir, "snapshots"), report}
	entries, err := os.ReadDir(s.dir)
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), draftSuffix) {
			err = errors.Join(err, os.RemoveAll(filepath.Join(s.dir, entry.Name())))
		}
	}
	if err != nil {
		return nil, err
	}
	return s, safefile.Sync(s.dir)
}

// List returns only the latest, and fails if that cannot be read. Raft would go back to an
// older one or to none, and then panic over the entries that it lacks, or forget them.
func (s *snapshotStore) List() ([]*raft.SnapshotMeta, error) {
	folders, err := os.ReadDir(s.dir)
	if err != nil {
		return nil, err
	}
	listed, err := s.FileSnapshotStore.List()
	if err != nil {
		return nil, err
	}
	latest := new(raft.SnapshotMeta)
	if len(listed) > 0 {
		latest, listed = listed[0], listed[:1]
	}
	for _, folder := range folders {
		var term, index uint64
		_, err := fmt.Sscanf(folder.Name(), "%d-%d-", &term, &index)
		if err == nil && !strings.HasSuffix(folder.Name(), draftSuffix) && term >= latest.Term && index > latest.Index {
			return nil, fmt.Errorf("cannot read the snapshot %s", filepath.Join(s.dir, folder.Name()))
		}
	}
	return listed, nil
}

func (s *snapshotStore) Create(
	version raft.SnapshotVersion, index, term uint64, voters raft.Configuration, votersIndex uint64, transport raft.Transport,
) (raft.SnapshotSink, error) {
	sink, err := s.FileSnapshotStore.Create(version, index, term, voters, votersIndex, transport)
	if err == nil {
		// Its files are all there by now. Raft syncs them, but not their names.
		if err = safefile.Sync(filepath.Join(s.dir, sink.ID()+draftSuffix)); err == nil {
			return snapshotSink{sink, s}, nil
		}
		err = errors.Join(err, sink.Cancel())
	}
	s.report(snapshotWork, err)
	return nil, err
}

// A snapshotSink logs its failure, which Raft would do only for debugging.
type snapshotSink struct {
	raft.SnapshotSink
	store *snapshotStore
}

func (s snapshotSink) Close() error {
	err := s.SnapshotSink.Close()
	s.store.report(snapshotWork, err)
	return err
}
