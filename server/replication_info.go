package server

import (
	"fmt"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/moonsett/moonsett/replication"
	"github.com/moonsett/moonsett/txn/command"
)

func (s *Server) role(call *command.Call) error {
	status, w := s.replication.Status(), call.Reply
	if call.Config.Sentinel.Only {
		var names []string
		for _, watched := range s.group.Watched() {
			names = append(names, watched.Name)
		}
		w.Array(2)
		w.Bulk("sentinel")
		return call.Strings(names)
	}
	if p := status.Primary; p != nil {
		host, port := splitAddress(p.Address)
		w.Array(5)
		w.Bulk("slave")
		w.Bulk(host)
		w.Int(int64(port))
		w.Bulk(p.State)
		if p.State != "connected" {
			status.Offset = -1
		}
		w.Int(status.Offset)
		return nil
	}
	online := slices.DeleteFunc(status.Replicas, func(r replication.ReplicaStatus) bool { return r.State != "online" })
	w.Array(3)
	w.Bulk("master")
	w.Int(status.Offset)
	w.Array(len(online))
	for _, r := range online {
		command.WriteStrings(w, []string{r.IP, strconv.Itoa(r.Port), strconv.FormatInt(r.Offset, 10)})
	}
	return nil
}

// splitAddress takes an address that is known to be well formed.
func splitAddress(address string) (host string, port int) {
	host, digits, _ := net.SplitHostPort(address)
	port, _ = strconv.Atoi(digits)
	return host, port
}

func (s *Server) replicationInfo(t *infoText) {
	cfg, status := s.config.Load(), s.replication.Status()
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
		t.add("min_slaves_good_slaves", s.replication.GoodReplicas(cfg.MinReplicasMaxLag))
	}
	for i, r := range status.Replicas {
		t.add("slave"+strconv.Itoa(i), fmt.Sprintf("ip=%s,port=%d,state=%s,offset=%d,lag=%d", r.IP, r.Port, r.State, r.Offset, r.Lag))
	}
	t.add("replication_ack", cfg.ReplicationAck)
	if s.inGroup() && status.Primary == nil {
		t.add("in_sync_replicas", s.group.KeepingUp())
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
	host, port := splitAddress(p.Address)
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
