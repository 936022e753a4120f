package keyspace

// A streamBuilder makes a whole stream that no key holds yet. It trusts its
// caller to give it a consistent one.
type streamBuilder struct {
	data     *streamData
	nodeSize int
}

// newStreamBuilder starts an empty stream. A node takes nodeSize entries, or very many if that is
// zero.
func newStreamBuilder(nodeSize int) streamBuilder { return streamBuilder{newStreamData(), nodeSize} }

// addEntry appends an entry, whose ID must be after the last. fields holds names and values in
// turn.
func (b streamBuilder) addEntry(id StreamID, fields []string) {
	b.data.state = b.data.stateAfter(id, b.nodeSize)
	b.data.fillEntry(b.data.state.tail, newStreamEntry(id, fields))
}

// addGroup adds a group with a new name.
func (b streamBuilder) addGroup(name string, progress GroupProgress) *ConsumerGroup {
	b.data.state.serial++
	return b.data.fillGroup(newGroup(name, b.data.state.serial, progress))
}

// addConsumer adds a consumer with a new name.
func (b streamBuilder) addConsumer(g *ConsumerGroup, name string, seenAt int64) *Consumer {
	b.data.state.serial++
	return b.data.fillConsumer(g.newConsumer(name, b.data.state.serial, seenAt))
}

// addDelivery adds the delivery of an entry that has none in that group.
func (b streamBuilder) addDelivery(d Delivery) { b.data.fillDelivery(d) }

// The methods below add to a stream that no key holds yet.

func (d *streamData) fillEntry(base StreamID, e StreamEntry) {
	d.log.insert(base, e)
	d.bytes += int64(e.size())
}

func (d *streamData) fillGroup(g *ConsumerGroup) *ConsumerGroup {
	d.groups.Set(g.Name, g)
	d.bytes += int64(g.size())
	return g
}

func (d *streamData) fillConsumer(c *Consumer) *Consumer {
	c.group.consumers.Set(c.Name, c)
	d.bytes += int64(c.size())
	return c
}

func (d *streamData) fillDelivery(delivery Delivery) {
	delivery.link()
	d.bytes += deliverySize
}

func (d *streamData) clone() collection {
	c := newStreamData()
	c.state = d.state
	for node := range d.log.nodes.Scan {
		c.log.insert(node.base, *node.entries...)
	}
	for _, g := range d.groups.Scan {
		group := c.fillGroup(newGroup(g.Name, g.serial, g.GroupProgress))
		for _, member := range g.consumers.Scan {
			consumer := c.fillConsumer(group.newConsumer(member.Name, member.serial, member.SeenAt))
			for delivery := range member.Pending.All() {
				delivery.To = consumer
				c.fillDelivery(delivery)
			}
		}
	}
	c.bytes = d.bytes
	return c
}
