package status

import (
	"fmt"
	"maps"
	"os"
	"runtime"
	"runtime/metrics"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/server/internal/memlimit"
)

func serverInfo(t *infoText, s *Snapshot) {
	const hz = 10 // rounds of periodic work
	uptime := time.Since(s.Started)
	executable, _ := os.Executable() // shown empty if it is unknown
	t.add("redis_version", config.RedisVersion)
	t.add("moonsett_version", config.Version)
	t.add("redis_mode", Mode(s.Config))
	t.add("os", runtime.GOOS+" "+runtime.GOARCH)
	t.add("arch_bits", strconv.IntSize)
	t.add("go_version", runtime.Version())
	t.add("process_id", os.Getpid())
	t.add("run_id", s.RunID)
	t.add("tcp_port", s.Port)
	t.add("server_time_usec", time.Now().UnixMicro())
	t.add("uptime_in_seconds", int(uptime.Seconds()))
	t.add("uptime_in_days", int(uptime.Hours()/24))
	t.add("hz", hz)
	t.add("executable", executable)
	t.add("config_file", s.Config.File)
}

func clientsInfo(t *infoText, s *Snapshot) {
	t.add("connected_clients", s.Clients.Connected)
	t.add("maxclients", s.Clients.Max)
	t.add("client_recent_max_output_buffer", s.Clients.MostOutput)
	t.add("blocked_clients", s.Clients.Blocked)
	t.add("tracking_clients", s.Tracking.Clients)
}

func memoryInfo(t *infoText, s *Snapshot) {
	heap := []metrics.Sample{
		{Name: "/memory/classes/heap/objects:bytes"},
		{Name: "/memory/classes/total:bytes"},
		{Name: "/memory/classes/heap/released:bytes"},
	}
	metrics.Read(heap)
	resident := int64(heap[1].Value.Uint64() - heap[2].Value.Uint64())
	t.addBytes("used_memory", s.UsedMemory)
	t.addBytes("used_memory_rss", resident)
	t.addBytes("used_memory_peak", max(s.PeakMemory, s.UsedMemory))
	t.add("used_memory_dataset", s.DataMemory)
	t.add("allocator_allocated", heap[0].Value.Uint64())
	t.addBytes("used_memory_scripts", s.Scripts.Bytes)
	t.add("number_of_cached_scripts", s.Scripts.Scripts)
	t.add("number_of_functions", s.Scripts.Functions)
	t.add("number_of_libraries", s.Scripts.Libraries)
	t.addBytes("maxmemory", s.Config.MaxMemory)
	t.add("maxmemory_policy", s.Config.MaxMemoryPolicy)
	t.add("mem_fragmentation_ratio", fmt.Sprintf("%.2f", float64(resident)/float64(max(s.UsedMemory, 1))))
	t.add("mem_not_counted_for_evict", 0)
	t.add("mem_clients_normal", s.Clients.Memory)
	if room := memlimit.HeapRoom(); room != memlimit.Uncapped {
		t.addBytes("heap_room", room)
	}
	t.add("mem_allocator", "go")
	// Deleted values are the collector's at once.
	t.add("lazyfree_pending_objects", 0)
}

func persistenceInfo(t *infoText, s *Snapshot) {
	t.add("loading", s.Loading)
	if s.Loading {
		t.add("loading_start_time", s.Started.Unix())
		return
	}
	outcome := map[bool]string{false: "ok", true: "err"}
	b := s.Backup
	t.add("rdb_changes_since_last_save", b.UnsavedChanges)
	t.add("rdb_bgsave_in_progress", b.Saving.Running)
	t.add("rdb_last_save_time", b.SavedAt)
	t.add("rdb_last_bgsave_status", outcome[b.Failed])
	t.add("rdb_last_bgsave_time_sec", b.Saving.Last)
	t.add("rdb_current_bgsave_time_sec", b.Saving.Current)
	t.add("rdb_saves", b.Saves)
	t.add("rdb_last_load_keys_expired", b.ImportedExpired)
	t.add("rdb_last_load_keys_loaded", b.ImportedKeys)
	t.add("aof_enabled", s.Store != nil)
	t.add("aof_rewrite_in_progress", b.Compacting.Running)
	t.add("aof_rewrite_scheduled", b.Compacting.Scheduled)
	t.add("aof_last_rewrite_time_sec", b.Compacting.Last)
	t.add("aof_current_rewrite_time_sec", b.Compacting.Current)
	t.add("aof_last_bgrewrite_status", outcome[b.Compacting.Failed])
	t.add("aof_rewrites", b.Compacting.Runs)
	t.add("aof_last_write_status", outcome[s.Store != nil && (s.StoreFailed || s.Store.Room != store.Ample)])
	if s.Store != nil {
		t.add("disk_writes_refused", [...]string{store.Ample: "none", store.Low: "growth", store.Exhausted: "all"}[s.Store.Room])
		t.add("disk_used", s.Store.DiskUsed)
		t.add("disk_free", s.Store.DiskFree)
		t.add("disk_reserve", s.Store.DiskReserve)
	}
}

func statsInfo(t *infoText, s *Snapshot) {
	c := s.Counts
	t.add("total_connections_received", c.Connections)
	t.add("total_commands_processed", c.Calls)
	t.add("instantaneous_ops_per_sec", c.CallsPerSecond)
	t.add("total_net_input_bytes", c.InputBytes)
	t.add("total_net_output_bytes", c.OutputBytes)
	t.add("rejected_connections", c.RejectedConnections)
	t.add("tls_handshake_failures", c.FailedHandshakes)
	t.add("sync_full", s.Replication.FullSyncs)
	t.add("sync_partial_ok", s.Replication.PartialSyncs)
	t.add("sync_partial_err", s.Replication.RefusedPartialSyncs)
	t.add("sync_snapshots", s.Replication.Snapshots)
	t.add("expired_keys", c.ExpiredKeys)
	t.add("evicted_keys", c.EvictedKeys)
	t.add("evicted_clients", c.EvictedClients)
	t.add("keyspace_hits", c.Hits)
	t.add("keyspace_misses", c.Misses)
	t.add("pubsub_channels", s.PubSub.Channels)
	t.add("pubsub_patterns", s.PubSub.Patterns)
	t.add("pubsubshard_channels", s.PubSub.ShardChannels)
	t.add("migrate_cached_sockets", s.MigrateConnections)
	t.add("event_loops", s.Loops.Loops)
	t.add("event_loop_handoffs", s.Loops.HandOffs)
	t.add("event_loop_stalls", s.Loops.Stalls)
	t.add("tracking_total_keys", s.Tracking.Keys)
	t.add("tracking_total_items", s.Tracking.Items)
	t.add("tracking_total_prefixes", s.Tracking.Prefixes)
	t.add("total_error_replies", c.ErrorReplies)
}

func cpuInfo(t *infoText, _ *Snapshot) {
	var usage syscall.Rusage
	if syscall.Getrusage(syscall.RUSAGE_SELF, &usage) == nil {
		t.add("used_cpu_sys", fmt.Sprintf("%d.%06d", usage.Stime.Sec, usage.Stime.Usec))
		t.add("used_cpu_user", fmt.Sprintf("%d.%06d", usage.Utime.Sec, usage.Utime.Usec))
	}
}

func commandInfo(t *infoText, s *Snapshot) {
	for _, c := range s.Commands {
		micros := c.Time.Microseconds()
		t.add("cmdstat_"+c.Name, fmt.Sprintf("calls=%d,usec=%d,usec_per_call=%.2f,rejected_calls=%d,failed_calls=%d",
			c.Calls, micros, float64(micros)/float64(max(c.Calls, 1)), c.Rejected, c.Failed))
	}
}

func errorInfo(t *infoText, s *Snapshot) {
	for _, code := range slices.Sorted(maps.Keys(s.Counts.Errors)) {
		t.add("errorstat_"+code, fmt.Sprintf("count=%d", s.Counts.Errors[code]))
	}
}

func clusterInfo(t *infoText, s *Snapshot) { t.add("cluster_enabled", s.Config.ClusterEnabled) }

func keyspaceInfo(t *infoText, s *Snapshot) {
	for db, totals := range s.Databases {
		if totals.Keys > 0 {
			t.add("db"+strconv.Itoa(db), fmt.Sprintf("keys=%d,expires=%d,avg_ttl=%d",
				totals.Keys, totals.Volatile, totals.MeanTTL(time.Now().UnixMilli())))
		}
	}
}

func sentinelInfo(t *infoText, s *Snapshot) {
	t.add("sentinel_masters", len(s.Group.Watched))
	t.add("sentinel_tilt", false) // no decision rests on the wall clock
	t.add("sentinel_tilt_since_seconds", -1)
	t.add("sentinel_running_scripts", s.Group.RunningScripts)
	t.add("sentinel_scripts_queue_length", s.Group.QueuedScripts)
	t.add("sentinel_simulate_failure_flags", 0)
	for i, w := range s.Group.Watched {
		t.add("master"+strconv.Itoa(i),
			fmt.Sprintf("name=%s,status=%s,address=%s,slaves=%d,sentinels=%d", w.Name, w.Status, w.Address, w.Replicas, w.Sentinels))
	}
}
