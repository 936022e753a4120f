package server

import (
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// A collector turns the counts that the server keeps anyway into metrics, at each
// scrape. So they cost a request nothing.
type collector struct{ *Server }

// Describe declares nothing, since which metrics there are depends on the role.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	m, loaded := scrape(out), isClosed(c.loaded)
	m.gauge("build_info", "The release, in a label.", 1, "version", version)
	m.flag("loading", "Whether the data is being loaded.", !loaded)
	m.flag("ready", "Whether /readyz says yes.", c.readiness() == nil)
	if !loaded {
		return
	}
	m.flag("cluster_ok", "Whether the cluster or Sentinel group, if any, lets this server serve.", c.clusterReady() == nil)
	c.commandMetrics(m)
	c.clientMetrics(m)
	c.dataMetrics(m)
	c.scriptMetrics(m)
	c.lockMetrics(m)
	c.replicationMetrics(m)
	if c.store != nil {
		c.storeMetrics(m)
	}
}

func (c collector) commandMetrics(m scrape) {
	for _, cmd := range c.commands.All() {
		counts, label := &c.stats.commands[cmd.ID], []string{"command", cmd.Name}
		calls := counts.calls.Load()
		rejected := counts.rejected.Load()
		failed := counts.failed.Load()
		if calls+rejected+failed > 0 {
			m.counter("commands_total", "Calls that ran, those in scripts included.", calls, label...)
			m.counter("commands_failed_total", "Calls that ran, and failed.", failed, label...)
			m.counter("commands_rejected_total", "Calls that were not let run.", rejected, label...)
		}
	}
	for code, count := range c.stats.errorCounts() {
		m.counter("errors_total", "Error replies, by their first word.", count, "code", code)
	}
}

func (c collector) clientMetrics(m scrape) {
	m.gauge("clients", "Open connections.", int64(c.clients.len()))
	m.counter("connections_total", "Connections accepted.", c.stats.connections.Load())
	m.counter("received_bytes_total", "Bytes read from clients.", c.stats.inputBytes.Load())
	m.counter("sent_bytes_total", "Bytes of replies and pushes.", c.stats.outputBytes.Load())
}

func (c collector) dataMetrics(m scrape) {
	for db := range c.keyspace.Databases() {
		if keys := c.keyspace.Totals(db).Keys; keys > 0 || db == 0 {
			m.gauge("keys", "Keys in a database.", keys, "db", strconv.Itoa(db))
		}
	}
	hits, misses := c.stats.lookups(c.keyspace)
	m.counter("keyspace_hits_total", "Reads that found their key.", hits)
	m.counter("keyspace_misses_total", "Reads that did not find their key.", misses)
	m.counter("expired_keys_total", "Keys that have expired.", c.stats.expired.Load())
	m.counter("evicted_keys_total", "Keys evicted for maxmemory.", c.stats.evicted.Load())
	m.gauge("memory_used_bytes", "The estimate that maxmemory bounds.", c.usedMemory())
	m.gauge("memory_max_bytes", "The setting maxmemory.", c.config.Load().MaxMemory)
	m.gauge("last_save_timestamp_seconds", "When the RDB file was last written, or else the start.", c.saver.savedAt.Load())
	m.flag("last_save_failed", "Whether the last try to write the RDB file failed.", c.saver.failedAt.Load() != 0)
}

func (c collector) scriptMetrics(m scrape) {
	var runs, nanos int64
	for _, cmd := range c.commands.All() {
		counts := &c.stats.commands[cmd.ID]
		if cmd.FlagsOf != nil {
			runs, nanos = runs+counts.calls.Load(), nanos+counts.nanos.Load()
		}
	}
	totals := c.scripts.Totals()
	m.timing("script_run_seconds", "Runs of scripts and functions.", runs, time.Duration(nanos))
	m.gauge("scripts", "Cached scripts.", int64(totals.Scripts))
	m.gauge("functions", "Loaded functions.", int64(totals.Functions))
	m.flag("script_busy", "Whether an overdue script holds up all commands.", c.scripts.Busy() != nil)
}

func (c collector) lockMetrics(m scrape) {
	locks := c.txns.LockStats()
	m.timing("lock_wait_seconds", "Waits for keys that another command held.", locks.Waits, locks.WaitTime)
	m.counter("lock_restarts_total", "Runs that were undone and repeated, to lock keys they had not declared.", locks.Restarts)
}

func (c collector) storeMetrics(m scrape) {
	stats := c.store.Stats()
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

func (c collector) replicationMetrics(m scrape) {
	status := c.replication.Status()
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
