package status

import (
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/moonsett/moonsett/internal/config"
)

// A collector turns a snapshot into metrics, at each scrape. So they cost a request nothing.
type collector struct{ take Source }

// Describe declares nothing, since which metrics there are depends on the role.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	m, s := scrape(out), c.take(PerCommand|OnDisk)
	m.gauge("build_info", "The release, in a label.", 1, "version", config.Version)
	m.flag("loading", "Whether the data is being loaded.", s.Loading)
	m.flag("ready", "Whether /readyz says yes.", s.NotReady == nil)
	if s.Loading {
		return
	}
	m.flag("cluster_ok", "Whether the cluster or Sentinel group, if any, lets this server serve.", s.Group.NotServing == nil)
	commandMetrics(m, s)
	clientMetrics(m, s)
	dataMetrics(m, s)
	scriptMetrics(m, s)
	lockMetrics(m, s)
	loopMetrics(m, s)
	replicationMetrics(m, s)
	if s.Store != nil {
		storeMetrics(m, s)
	}
}

func commandMetrics(m scrape, s *Snapshot) {
	for _, c := range s.Commands {
		label := []string{"command", c.Name}
		m.counter("commands_total", "Calls that ran, those in scripts included.", c.Calls, label...)
		m.counter("commands_failed_total", "Calls that ran, and failed.", c.Failed, label...)
		m.counter("commands_rejected_total", "Calls that were not let run.", c.Rejected, label...)
	}
	for code, count := range s.Counts.Errors {
		m.counter("errors_total", "Error replies, by their first word.", count, "code", code)
	}
}

func clientMetrics(m scrape, s *Snapshot) {
	m.gauge("clients", "Open connections.", int64(s.Clients.Open))
	m.counter("connections_total", "Connections accepted.", s.Counts.Connections)
	m.counter("received_bytes_total", "Bytes read from clients.", s.Counts.InputBytes)
	m.counter("sent_bytes_total", "Bytes of replies and pushes.", s.Counts.OutputBytes)
}

func dataMetrics(m scrape, s *Snapshot) {
	for db, totals := range s.Databases {
		if totals.Keys > 0 || db == 0 {
			m.gauge("keys", "Keys in a database.", totals.Keys, "db", strconv.Itoa(db))
		}
	}
	m.counter("keyspace_hits_total", "Reads that found their key.", s.Counts.Hits)
	m.counter("keyspace_misses_total", "Reads that did not find their key.", s.Counts.Misses)
	m.counter("expired_keys_total", "Keys that have expired.", s.Counts.ExpiredKeys)
	m.counter("evicted_keys_total", "Keys evicted for maxmemory.", s.Counts.EvictedKeys)
	m.gauge("memory_used_bytes", "The estimate that maxmemory bounds.", s.UsedMemory)
	m.gauge("memory_max_bytes", "The setting maxmemory.", s.Config.MaxMemory)
	m.gauge("last_save_timestamp_seconds", "When the RDB file was last written, or else the start.", s.Backup.SavedAt)
	m.flag("last_save_failed", "Whether the last try to write the RDB file failed.", s.Backup.Failed)
}

func scriptMetrics(m scrape, s *Snapshot) {
	var runs int64
	var took time.Duration
	for _, c := range s.Commands {
		if c.RunsScript {
			runs += c.Calls
			took += c.Time
		}
	}
	m.timing("script_run_seconds", "Runs of scripts and functions.", runs, took)
	m.gauge("scripts", "Cached scripts.", int64(s.Scripts.Scripts))
	m.gauge("functions", "Loaded functions.", int64(s.Scripts.Functions))
	m.flag("script_busy", "Whether an overdue script holds up all commands.", s.ScriptBusy)
}

func lockMetrics(m scrape, s *Snapshot) {
	locks := s.Locks
	m.timing("lock_wait_seconds", "Waits for keys that another command held.", locks.Waits, locks.WaitTime)
	m.counter("lock_restarts_total", "Runs that were undone and repeated, to lock keys they had not declared.", locks.Restarts)
}

func loopMetrics(m scrape, s *Snapshot) {
	m.counter("event_loop_handoffs_total", "Requests that left their event loop before they waited or ran long.", s.Loops.HandOffs)
	m.counter("event_loop_stalls_total", "Requests and syncs that held up their event loop until its watchdog stepped in.", s.Loops.Stalls)
}

func storeMetrics(m scrape, s *Snapshot) {
	stats := s.Store
	m.counter("commits_total", "Commits synced.", stats.Commits)
	m.counter("journal_bytes_total", "Bytes synced to the journal.", stats.Bytes)
	m.timing("commit_seconds", "From the first commit of each batch until it was synced.", stats.Batches, stats.WaitTime)
	m.timing("sync_seconds", "Writing and syncing each batch.", stats.Batches, stats.SyncTime)
	m.timing("fold_seconds", "Folding the journal into rows.", stats.Folds, stats.FoldTime)
	m.gauge("fold_lag_batches", "Batches that are synced, but not yet folded.", stats.UnfoldedBatches)
	m.gauge("fold_lag_bytes", "The size of those batches.", stats.UnfoldedBytes)
	if stats.DiskUsed >= 0 {
		m.gauge("disk_used_bytes", "What the store takes on disk.", stats.DiskUsed)
	}
	if stats.DiskFree >= 0 {
		m.gauge("disk_free_bytes", "The room on the store's file system.", stats.DiskFree)
	}
}

func replicationMetrics(m scrape, s *Snapshot) {
	status := s.Replication
	m.flag("primary", "Whether the server is a primary.", status.Primary == nil)
	m.gauge("replication_offset_bytes", "How far the server is in the replication stream.", status.Offset)
	m.gauge("replicas", "Attached replicas.", int64(len(status.Replicas)))
	m.counter("full_syncs_total", "Full syncs given to replicas.", status.FullSyncs)
	m.counter("partial_syncs_total", "Replicas that have resumed.", status.PartialSyncs)
	// A replica that comes back may be listed twice, and one twin would fail the scrape.
	shown := map[string]bool{}
	for _, r := range slices.Backward(status.Replicas) {
		if address := net.JoinHostPort(strings.ToValidUTF8(r.IP, "?"), strconv.Itoa(r.Port)); !shown[address] {
			shown[address] = true
			m.gauge("replica_lag_bytes", "What a replica has yet to acknowledge.", max(status.Offset-r.Offset, 0), "replica", address)
			m.gauge("replica_lag_seconds", "The time since a replica's last acknowledgement.", int64(r.Lag), "replica", address)
		}
	}
	if p := status.Primary; p != nil {
		m.flag("primary_link_up", "Whether this replica follows its primary.", p.State == "connected")
		if !p.LastIO.IsZero() {
			m.gauge("primary_silence_seconds", "The time since this replica heard from its primary.", int64(time.Since(p.LastIO).Seconds()))
		}
	}
}

// A scrape takes metrics. A label, if there is one, is a name and a value.
type scrape chan<- prometheus.Metric

func (m scrape) counter(name, help string, value int64, label ...string) {
	m.send(prometheus.NewConstMetric(describeMetric(name, help, label...), prometheus.CounterValue, float64(value)))
}

func (m scrape) gauge(name, help string, value int64, label ...string) {
	m.send(prometheus.NewConstMetric(describeMetric(name, help, label...), prometheus.GaugeValue, float64(value)))
}

func (m scrape) flag(name, help string, set bool) {
	var value int64
	if set {
		value = 1
	}
	m.gauge(name, help, value)
}

// timing is a summary with no quantiles: how often, and for how long in all.
func (m scrape) timing(name, help string, count int64, total time.Duration) {
	m.send(prometheus.NewConstSummary(describeMetric(name, help), uint64(count), total.Seconds(), nil))
}

func (m scrape) send(metric prometheus.Metric, err error) {
	if err != nil {
		metric = prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
	}
	m <- metric
}

func describeMetric(name, help string, label ...string) *prometheus.Desc {
	var labels prometheus.Labels
	if label != nil {
		labels = prometheus.Labels{label[0]: label[1]}
	}
	return prometheus.NewDesc("moonsett_"+name, help, nil, labels)
}
