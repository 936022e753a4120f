package topology

import "time"

// A Watch is how a Sentinel group treats a shard.
type Watch struct {
	Quorum                     int
	DownAfter, FailoverTimeout time.Duration
}

// SetWatch changes how a Sentinel group treats a shard.
type SetWatch struct {
	Shard string
	Watch
}

func (c SetWatch) apply(t *Topology) error {
	shard, ok := t.Shards[c.Shard]
	if !ok {
		return errStale
	}
	shard.Watch = c.Watch
	t.Shards[c.Shard] = shard
	return nil
}
