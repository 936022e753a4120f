package status

import (
	"fmt"
	"strconv"
	"time"

	"github.com/moonsett/moonsett/replication"
)

func replicationInfo(t *infoText, s *Snapshot) {
	cfg, status := s.Config, s.Replication
	if status.Primary == nil {
		t.add("role", "master")
	} else {
		t.add("role", "slave")
		primaryInfo(t, status)
		t.add("slave_priority", cfg.ReplicaPriority)
		t.add("slave_read_only", cfg.ReplicaReadOnly)
		t.add("replica_announced", cfg.ReplicaAnnounced)
	}
	t.add("connected_slaves", len(status.Replicas))
	if cfg.MinReplicasToWrite > 0 && cfg.MinReplicasMaxLag > 0 {
		t.add("min_slaves_good_slaves", s.GoodReplicas)
	}
	for i, r := range status.Replicas {
		t.add("slave"+strconv.Itoa(i), fmt.Sprintf("ip=%s,port=%d,state=%s,offset=%d,lag=%d", r.IP, r.Port, r.State, r.Offset, r.Lag))
	}
	t.add("replication_ack", cfg.ReplicationAck)
	if s.Group.Member && status.Primary == nil {
		t.add("in_sync_replicas", s.Group.InSyncReplicas)
	}
	t.add("master_failover_state", status.FailoverState)
	t.add("master_replid", status.ID)
	t.add("master_replid2", status.EarlierID)
	t.add("master_repl_offset", status.Offset)
	t.add("second_repl_offset", status.EarlierEnd)
	t.add("repl_backlog_active", status.HasBacklog)
	t.add("repl_backlog_size", cfg.ReplBacklogSize)
	t.add("repl_backlog_first_byte_offset", status.BacklogStart)
	t.add("repl_backlog_histlen", status.BacklogSize)
	t.add("script_runs_whole", status.WholeRuns)
	t.add("script_runs_rewritten", status.RewrittenRuns)
	t.add("script_runs_effects", status.EffectsRuns)
}

func primaryInfo(t *infoText, status replication.Status) {
	p := status.Primary
	secondsSince := func(at time.Time) int {
		if at.IsZero() {
			return -1
		}
		return int(time.Since(at).Seconds())
	}
	host, port := p.HostPort()
	t.add("master_host", host)
	t.add("master_port", port)
	if p.State == "connected" {
		t.add("master_link_status", "up")
		t.add("master_last_io_seconds_ago", secondsSince(p.LastIO))
	} else {
		t.add("master_link_status", "down")
		t.add("master_last_io_seconds_ago", -1)
		t.add("master_link_down_since_seconds", secondsSince(p.DownSince))
	}
	t.add("master_sync_in_progress", p.State == "sync")
	if p.State == "sync" {
		t.add("master_sync_total_bytes", p.TotalBytes)
		t.add("master_sync_read_bytes", p.LoadedBytes)
	}
	if p.Refusal != nil {
		t.add("master_sync_refused", p.Refusal)
	}
	t.add("slave_read_repl_offset", status.Offset)
	t.add("slave_repl_offset", status.Offset)
}
