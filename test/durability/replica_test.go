//go:build long && !race

package durability

import (
	"errors"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/test/testbed"
)

// inFullSync has a server with data of its own copy a primary, which keeps its power.
var inFullSync = scene{
	name: "full-sync",
	prepare: func(tr *trial) {
		tr.fill()
		tr.primary = underLoad.begin(tr.t, tr.rng, nil)
	},
	act: func(tr *trial) error {
		if err := tr.follow(); err != nil {
			return err
		}
		if err := tr.primary.load.audit(tr.addr()); err != nil {
			return err
		}
		tr.load = tr.primary.load // clients have read the copy, so the old data must not come back
		return tr.save()          // which folds the copy, and drops the old rows
	},
	verify: func(tr *trial) {
		tr.start()
		if old, copied := tr.load.audit(tr.addr()), tr.primary.load.audit(tr.addr()); old != nil && copied != nil {
			tr.t.Fatalf("the replica has neither its old data nor the primary's:\n%v", errors.Join(old, copied))
		}
		must(tr.t, tr.primary.work())
		must(tr.t, tr.follow())
		must(tr.t, tr.primary.load.audit(tr.addr()))
	},
}

// follow makes the server a replica, and waits until it has all that the primary has.
func (tr *trial) follow() error {
	if _, err := tr.do("REPLICAOF", tr.primary.ip, port); err != nil {
		return err
	}
	digest, err := tr.primary.do("DEBUG", "DIGEST")
	must(tr.t, err)
	return tr.await(digest.Text, "DEBUG", "DIGEST")
}

// inWholeCluster has a primary and two replicas, which are also the voters, on one disk.
var inWholeCluster = scene{
	name: "whole-cluster",
	args: slices.Concat(clusterArgs, []string{"--replication-ack", "sync"}),
	prepare: func(tr *trial) {
		tr.fill()
		for range 2 {
			s := newServer(tr.t, tr.disk, tr.scene.args...)
			s.start()
			must(tr.t, s.await("OK", "CLUSTER", "MEET", tr.ip, port))
			must(tr.t, s.await("OK", "CLUSTER", "REPLICATE", tr.id))
			tr.others = append(tr.others, s)
		}
		must(tr.t, tr.await("in_sync_replicas:2", "INFO", "replication"))
	},
	act: func(tr *trial) error {
		for _, s := range tr.others {
			if _, err := s.do("BGREWRITEAOF"); err != nil {
				return err
			}
		}
		if err := tr.work(); err != nil {
			return err
		}
		return tr.fold()
	},
	verify: (*trial).restartCluster,
}

// restartCluster must find one primary with all that was acknowledged, and the others in step with it.
func (tr *trial) restartCluster() {
	nodes := tr.nodes()
	for _, s := range nodes {
		s.spawn()
	}
	for _, s := range nodes {
		must(tr.t, s.awaitReady())
	}
	var primary *server
	testbed.Eventually(tr.t, "a primary has both replicas in sync", func() bool {
		return slices.ContainsFunc(nodes, func(s *server) bool {
			info, err := s.do("INFO", "replication")
			must(tr.t, err)
			primary = s
			return strings.Contains(info.Text, "in_sync_replicas:2") && s.isWritable()
		})
	})
	must(tr.t, tr.load.audit(primary.addr()))
	must(tr.t, tr.load.run(primary.addr(), 1))
	digest, err := primary.do("DEBUG", "DIGEST")
	must(tr.t, err)
	for _, s := range nodes {
		must(tr.t, s.await(digest.Text, "DEBUG", "DIGEST"))
	}
}

func (s *server) isWritable() bool {
	_, err := s.do("SET", "probe", "")
	return err == nil
}
