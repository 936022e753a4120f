package topology

// Reserve raises the Ceiling.
type Reserve struct{ Ceiling int64 }

func (c Reserve) apply(t *Topology) error {
	if c.Ceiling <= t.Ceiling {
		return errNoChange
	}
	t.Ceiling = c.Ceiling
	return nil
}

// FloorOf returns what a shard's sequence must have passed before it serves by this topology.
// Any shard may have keys of one that was forgotten, and a target draws in the owner's stead.
func (t *Topology) FloorOf(shard string) int64 {
	floor := max(t.Floor, t.Shards[shard].Floor)
	for s, move := range t.Moves {
		if move.Target == shard {
			floor = max(floor, t.Shards[t.Slots.Owner(s)].Floor)
		}
	}
	return floor
}

// HighestFloor returns the most that the topology knows of any sequence.
func (t *Topology) HighestFloor() int64 {
	highest := max(t.Floor, t.Ceiling)
	for _, shard := range t.Shards {
		highest = max(highest, shard.Floor)
	}
	return highest
}

// AboveCeiling returns a change that brings a slot to another shard, with its floor raised to the Ceiling.
// Its sender chose the floor some time ago, and numbers may have been drawn for the slot since. Those of
// a node that has yet to hear of the change are all below the Ceiling that it finds.
func (t *Topology) AboveCeiling(c Change) Change {
	switch c := c.(type) {
	case Migrate:
		c.Floor = max(c.Floor, t.Ceiling)
		return c
	case Release:
		c.Floor = max(c.Floor, t.Ceiling)
		return c
	}
	return c
}
