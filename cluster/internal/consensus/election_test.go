package consensus

import (
	"context"
	"io"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"
)

// A slowDisk takes as long to keep a term or a vote as Raft at first waits for a leader.
type slowDisk struct{ *raft.InmemStore }

const raftTimeout = 100 * time.Millisecond

func (d slowDisk) Set(key, value []byte) error {
	time.Sleep(raftTimeout)
	return d.InmemStore.Set(key, value)
}

func (d slowDisk) SetUint64(key []byte, value uint64) error {
	time.Sleep(raftTimeout)
	return d.InmemStore.SetUint64(key, value)
}

func startSlowVoters(t *testing.T, names ...raft.ServerAddress) (voters []*raft.Raft) {
	t.Helper()
	var founders raft.Configuration
	links := map[raft.ServerAddress]*raft.InmemTransport{}
	for _, name := range names {
		founders.Servers = append(founders.Servers, raft.Server{ID: raft.ServerID(name), Address: name})
		_, links[name] = raft.NewInmemTransportWithTimeout(name, 4*raftTimeout)
	}
	for name, link := range links {
		for other, to := range links {
			link.Connect(other, to)
		}
		c := raft.DefaultConfig()
		c.LocalID, c.LogOutput = raft.ServerID(name), io.Discard
		c.HeartbeatTimeout = raftTimeout
		c.ElectionTimeout = raftTimeout
		c.LeaderLeaseTimeout = raftTimeout
		disk, snapshots := raft.NewInmemStore(), raft.NewInmemSnapshotStore()
		if err := raft.BootstrapCluster(c, disk, disk, snapshots, link, founders); err != nil {
			t.Fatal(err)
		}
		r, err := raft.NewRaft(c, &fsm{}, disk, slowDisk{disk}, snapshots, link)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = r.Shutdown().Error() })
		voters = append(voters, r)
	}
	return voters
}

func TestALeaderIsElectedOnSlowDisksAndTheTimeoutsComeBackDown(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		voters := startSlowVoters(t, "a", "b", "c", "d", "e")
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		for _, r := range voters {
			go paceElections(ctx, r)
		}
		time.Sleep(30 * time.Second)
		i := slices.IndexFunc(voters, func(r *raft.Raft) bool { return r.State() == raft.Leader })
		if i < 0 {
			t.Fatalf("no leader after %d terms", voters[0].CurrentTerm())
		}
		term := voters[i].CurrentTerm()
		time.Sleep(10 * time.Second)
		for _, r := range voters {
			if got := r.ReloadableConfig().HeartbeatTimeout; got != raftTimeout || r.CurrentTerm() != term {
				t.Errorf("a voter has the timeout %v in term %d, and the leader's was %d", got, r.CurrentTerm(), term)
			}
		}
	})
}
