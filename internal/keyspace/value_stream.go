package keyspace

import "github.com/moonsett/moonsett/internal/rdb"

// importedNodeSize is the default of stream-node-max-entries.
const importedNodeSize = 100

func exportStream(d *streamData) rdb.Stream {
	s := rdb.Stream{
		Entries:      rdb.Items[rdb.Entry]{Len: d.log.len, All: d.exportEntries},
		LastID:       rdb.ID(d.state.LastID),
		MaxDeletedID: rdb.ID(d.state.MaxDeletedID),
		EntriesAdded: d.state.EntriesAdded,
	}
	if node, ok := d.log.nodes.Min(); ok {
		s.FirstID = rdb.ID((*node.entries)[0].ID)
	}
	for _, g := range d.groups.Scan {
		s.Groups = append(s.Groups, exportGroup(g))
	}
	return s
}

func (d *streamData) exportEntries(yield func(rdb.Entry) bool) {
	var flat []string
	for e := range d.log.ascend(StreamID{}) {
		flat = e.AppendFields(flat[:0])
		fields := make([]rdb.Field, len(flat)/2)
		for i := range fields {
			fields[i] = rdb.Field{Name: flat[2*i], Value: flat[2*i+1]}
		}
		if !yield(rdb.Entry{ID: rdb.ID(e.ID), Fields: fields}) {
			return
		}
	}
}

func exportGroup(g *ConsumerGroup) rdb.ConsumerGroup {
	group := rdb.ConsumerGroup{Name: g.Name, LastID: rdb.ID(g.LastID), EntriesRead: g.EntriesRead}
	for d := range g.Pending.All() {
		group.Pending = append(group.Pending, rdb.Pending{ID: rdb.ID(d.ID), DeliveredAt: d.At, Deliveries: d.Count})
	}
	for _, c := range g.consumers.Scan {
		consumer := rdb.Consumer{Name: c.Name, SeenAt: c.SeenAt}
		for d := range c.Pending.All() {
			consumer.Pending = append(consumer.Pending, rdb.ID(d.ID))
		}
		group.Consumers = append(group.Consumers, consumer)
	}
	return group
}

func importStream(s rdb.Stream) *streamData {
	b := newStreamBuilder(importedNodeSize)
	var flat []string
	for e := range s.Entries.All {
		flat = flat[:0]
		for _, f := range e.Fields {
			flat = append(flat, f.Name, f.Value)
		}
		b.addEntry(StreamID(e.ID), flat)
	}
	for _, group := range s.Groups {
		g := b.addGroup(group.Name, GroupProgress{StreamID(group.LastID), group.EntriesRead})
		owners := make(map[rdb.ID]*Consumer, len(group.Pending))
		for _, consumer := range group.Consumers {
			c := b.addConsumer(g, consumer.Name, consumer.SeenAt)
			for _, id := range consumer.Pending {
				owners[id] = c
			}
		}
		for _, p := range group.Pending {
			b.addDelivery(Delivery{StreamID(p.ID), owners[p.ID], p.DeliveredAt, p.Deliveries})
		}
	}
	b.data.state.StreamHistory = StreamHistory{StreamID(s.LastID), StreamID(s.MaxDeletedID), s.EntriesAdded}
	return b.data
}
