package server

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"runtime"
	"runtime/metrics"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/txn/command"
)

// An infoSection is one part of INFO. It shows only figures that mean something
// here, so some of Redis's fields are absent.
type infoSection struct {
	title     string
	byDefault bool
	write     func(*Server, *infoText)
}

var infoSections = []infoSection{
	{"Server", true, (*Server).serverInfo},
	{"Clients", true, (*Server).clientsInfo},
	{"Memory", true, (*Server).memoryInfo},
	{"Persistence", true, (*Server).persistenceInfo},
	{"Stats", true, (*Server).statsInfo},
	{"Replication", true, (*Server).replicationInfo},
	{"CPU", true, (*Server).cpuInfo},
	{"Modules", true, func(*Server, *infoText) {}},
	{"Commandstats", false, (*Server).commandInfo},
	{"Errorstats", true, (*Server).errorInfo},
	{"Cluster", true, (*Server).clusterInfo},
	{"Keyspace", true, (*Server).keyspaceInfo},
	{"Sentinel", true, (*Server).sentinelInfo},
}

// hasSection reports whether a part of INFO applies to the server.
func (s *Server) hasSection(title string) bool {
	sentinel := s.config.Load().Sentinel
	if title == "Sentinel" {
		return sentinel.Only || len(sentinel.Monitors) > 0
	}
	return !sentinel.Only || slices.Contains([]string{"Server", "Clients", "Stats", "CPU"}, title)
}

type infoText struct {
	strings.Builder
	call *command.Call // nil while the data loads
}

// add writes a field. A bool is shown as 0 or 1.
func (t *infoText) add(name string, value any) {
	if set, ok := value.(bool); ok {
		value = 0
		if set {
			value = 1
		}
	}
	t.WriteString(name + ":" + strings.NewReplacer("\r", " ", "\n", " ").Replace(fmt.Sprint(value)) + "\r\n")
}

// addBytes writes a size, and again for people to read.
func (t *infoText) addBytes(name string, bytes int64) {
	t.add(name, bytes)
	human, size := strconv.FormatInt(bytes, 10)+"B", float64(bytes)
	for _, unit := range "KMGTP" {
		if size /= 1024; size >= 1 {
			human = fmt.Sprintf("%.2f%c", size, unit)
		}
	}
	t.add(name+"_human", human)
}

func (s *Server) info(call *command.Call) error {
	wanted := map[string]bool{"DEFAULT": len(call.Args) == 1}
	for _, arg := range call.Args[1:] {
		wanted[command.Keyword(arg)] = true
	}
	connOf(call).publishStatus()
	text := infoText{call: call}
	for _, section := range infoSections {
		if !s.hasSection(section.title) {
			continue
		}
		if wanted[strings.ToUpper(section.title)] || wanted["ALL"] || wanted["EVERYTHING"] || wanted["DEFAULT"] && section.byDefault {
			if text.Len() > 0 {
				text.WriteString("\r\n")
			}
			text.WriteString("# " + section.title + "\r\n")
			section.write(s, &text)
		}
	}
	call.Reply.Verbatim("txt", text.String())
	return nil
}

func (s *Server) serverInfo(t *infoText) {
	uptime := time.Since(s.started)
	executable, _ := os.Executable() // shown empty if it is unknown
	t.add("redis_version", config.RedisVersion)
	t.add("moonsett_version", version)
	t.add("redis_mode", s.mode())
	t.add("os", runtime.GOOS+" "+runtime.GOARCH)
	t.add("arch_bits", strconv.IntSize)
	t.add("go_version", runtime.Version())
	t.add("process_id", os.Getpid())
	t.add("run_id", s.runID)
	t.add("tcp_port", cmp.Or(s.portFor(false), s.portFor(true)))
	t.add("server_time_usec", time.Now().UnixMicro())
	t.add("uptime_in_seconds", int(uptime.Seconds()))
	t.add("uptime_in_days", int(uptime.Hours()/24))
	t.add("hz", int(time.Second/upkeepInterval))
	t.add("executable", executable)
	t.add("config_file", s.config.Load().File)
}

func (s *Server) clientsInfo(t *infoText) {
	var connected, blocked int
	var mostOutput int64
	for _, c := range s.clients.all() {
		if c.class() != "replica" {
			connected++
		}
		if c.readStatus().blocked {
			blocked++
		}
		mostOutput = max(mostOutput, c.out.backlog())
	}
	t.add("connected_clients", connected)
	t.add("maxclients", s.maxClients())
	t.add("client_recent_max_output_buffer", mostOutput)
	t.add("blocked_clients", blocked)
	t.add("tracking_clients", s.tracker.totals().clients)
}

func (s *Server) memoryInfo(t *infoText) {
	cfg := s.config.Load()
	used := s.usedMemory()
	scripts := s.scripts.Totals()
	heap := []metrics.Sample{
		{Name: "/memory/classes/heap/objects:bytes"},
		{Name: "/memory/classes/total:bytes"},
		{Name: "/memory/classes/heap/released:bytes"},
	}
	metrics.Read(heap)
	resident := int64(heap[1].Value.Uint64() - heap[2].Value.Uint64())
	t.addBytes("used_memory", used)
	t.addBytes("used_memory_rss", resident)
	t.addBytes("used_memory_peak", max(s.stats.peakMemory.Load(), used))
	t.add("used_memory_dataset", s.dataTotals().Bytes)
	t.add("allocator_allocated", heap[0].Value.Uint64())
	t.addBytes("used_memory_scripts", scripts.Bytes)
	t.add("number_of_cached_scripts", scripts.Scripts)
	t.add("number_of_functions", scripts.Functions)
	t.add("number_of_libraries", scripts.Libraries)
	t.addBytes("maxmemory", cfg.MaxMemory)
	t.add("maxmemory_policy", cfg.MaxMemoryPolicy)
	t.add("mem_fragmentation_ratio", fmt.Sprintf("%.2f", float64(resident)/float64(max(used, 1))))
	t.add("mem_not_counted_for_evict", 0)
	var buffers int64
	s.clients.each(func(c *conn) { buffers += connOverhead + c.footprint() })
	t.add("mem_clients_normal", buffers)
	if room := heapRoom(); room != uncapped {
		t.addBytes("heap_room", room)
	}
	t.add("mem_allocator", "go")
	// Deleted values are the collector's at once.
	t.add("lazyfree_pending_objects", 0)
}

func (s *Server) statsInfo(t *infoText) {
	hits, misses := s.stats.lookups(s.keyspace)
	tracked := s.tracker.totals()
	t.add("total_connections_received", s.stats.connections.Load())
	t.add("total_commands_processed", s.stats.totalCalls())
	t.add("instantaneous_ops_per_sec", s.stats.opsPerSecond.Load())
	t.add("total_net_input_bytes", s.stats.inputBytes.Load())
	t.add("total_net_output_bytes", s.stats.outputBytes.Load())
	t.add("rejected_connections", s.stats.rejectedConnections.Load())
	t.add("tls_handshake_failures", s.stats.failedHandshakes.Load())
	syncs := s.replication.Status()
	t.add("sync_full", syncs.FullSyncs)
	t.add("sync_partial_ok", syncs.PartialSyncs)
	t.add("sync_partial_err", syncs.RefusedPartialSyncs)
	t.add("sync_snapshots", syncs.Snapshots)
	t.add("expired_keys", s.stats.expired.Load())
	t.add("evicted_keys", s.stats.evicted.Load())
	t.add("evicted_clients", s.stats.evictedClients.Load())
	t.add("keyspace_hits", hits)
	t.add("keyspace_misses", misses)
	t.add("pubsub_channels", s.hub.Len(message.Channel))
	t.add("pubsub_patterns", s.hub.Len(message.Pattern))
	t.add("pubsubshard_channels", s.hub.Len(message.Shard))
	t.add("migrate_cached_sockets", s.group.targets.len())
	t.add("tracking_total_keys", tracked.keys)
	t.add("tracking_total_items", tracked.items)
	t.add("tracking_total_prefixes", tracked.prefixes)
	t.add("total_error_replies", s.stats.errorReplies.Load())
}

func (*Server) cpuInfo(t *infoText) {
	var usage syscall.Rusage
	if syscall.Getrusage(syscall.RUSAGE_SELF, &usage) == nil {
		t.add("used_cpu_sys", fmt.Sprintf("%d.%06d", usage.Stime.Sec, usage.Stime.Usec))
		t.add("used_cpu_user", fmt.Sprintf("%d.%06d", usage.Utime.Sec, usage.Utime.Usec))
	}
}

func (s *Server) commandInfo(t *infoText) {
	for _, cmd := range s.commands.All() {
		c := &s.stats.commands[cmd.ID]
		calls := c.calls.Load()
		rejected := c.rejected.Load()
		failed := c.failed.Load()
		micros := c.nanos.Load() / 1000
		if calls+rejected+failed > 0 {
			t.add("cmdstat_"+cmd.Name, fmt.Sprintf("calls=%d,usec=%d,usec_per_call=%.2f,rejected_calls=%d,failed_calls=%d",
				calls, micros, float64(micros)/float64(max(calls, 1)), rejected, failed))
		}
	}
}

func (s *Server) errorInfo(t *infoText) {
	counts := s.stats.errorCounts()
	for _, code := range slices.Sorted(maps.Keys(counts)) {
		t.add("errorstat_"+code, fmt.Sprintf("count=%d", counts[code]))
	}
}

func (*Server) keyspaceInfo(t *infoText) {
	if t.call.Source != command.FromClient {
		t.call.Tx.LockAll() // as for DBSIZE
	}
	for db, totals := range t.call.Tx.Totals() {
		if totals.Keys > 0 {
			t.add("db"+strconv.Itoa(db), fmt.Sprintf("keys=%d,expires=%d,avg_ttl=%d",
				totals.Keys, totals.Volatile, totals.MeanTTL(time.Now().UnixMilli())))
		}
	}
}
