package cluster

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/internal/store"
)

const publishMethod rpc.Method[publishBatch, rpc.None] = "publish"

// A publishBatch is some Pub/Sub messages for another node. That drops a batch with the ID of the last
// from the same sender, as a repeated call.
type publishBatch struct {
	From     string
	ID       uint64
	Messages []wireMessage
}

type wireMessage struct {
	Shard            bool `json:",omitempty"`
	Channel, Payload []byte
}

// maxUnsent is how many bytes of messages may wait for one node. As in Redis, a node that
// is down or slow misses messages.
const maxUnsent = 64 << 20

// An outbox holds the messages for one node. A goroutine sends them while there are any.
type outbox struct {
	mu      sync.Mutex
	queue   []message.Message
	bytes   int
	doubts  uint64 // Replication.InDoubtCount when the first was queued; they are dropped if it changes
	sending bool
}

// Publish passes a commit's messages to the other nodes of the cluster, or for a shard channel
// to those of this shard. They stay together. It does not wait.
func (n *Node) Publish(messages []message.Message) {
	g := n.group.Load()
	if g == nil {
		return
	}
	v := g.view()
	forAll := slices.DeleteFunc(slices.Clone(messages), func(m message.Message) bool { return m.Kind == message.Shard })
	for id, node := range v.Nodes {
		switch {
		case id == g.self || node.Failed:
		case node.Shard == v.shard.ID:
			g.enqueue(id, messages)
		case len(forAll) > 0:
			g.enqueue(id, forAll)
		}
	}
}

func (g *group) enqueue(id string, messages []message.Message) {
	const overhead = 64
	g.mu.Lock()
	if g.outboxes[id] == nil {
		g.outboxes[id] = new(outbox)
	}
	o := g.outboxes[id]
	g.mu.Unlock()

	o.mu.Lock()
	defer o.mu.Unlock()
	if o.bytes > maxUnsent {
		return
	}
	if len(o.queue) == 0 {
		o.doubts = g.n.replication.InDoubtCount()
	}
	o.queue = append(o.queue, messages...)
	for _, m := range messages {
		o.bytes += overhead + len(m.Channel) + len(m.Payload)
	}
	if !o.sending {
		o.sending = g.workers.Start(func() { g.drain(id, o) })
	}
}

func (g *group) drain(id string, o *outbox) {
	n := g.n
	for {
		o.mu.Lock()
		queue := o.queue
		doubts := o.doubts
		full := o.bytes > maxUnsent
		o.queue = nil
		o.bytes = 0
		o.sending = len(queue) > 0
		o.mu.Unlock()
		if len(queue) == 0 {
			return
		}
		var after store.Seq
		batch := make([]wireMessage, len(queue))
		for i, m := range queue {
			batch[i] = wireMessage{m.Kind == message.Shard, []byte(m.Channel), []byte(m.Payload)}
			after = max(after, m.After)
		}
		if n.txns.WaitSafe(after) != nil || n.replication.InDoubtCount() != doubts {
			continue
		}
		ctx, cancel := context.WithTimeout(g.ctx, max(n.timeout(g.view()), proposalTimeout))
		_, err := publishMethod.Call(ctx, g.member(id), publishBatch{g.self, rand.Uint64(), batch})
		cancel()
		if err == nil && full {
			err = fmt.Errorf("over %d MiB were waiting", maxUnsent>>20)
		}
		n.logFailure("pass all messages on to "+g.view().Nodes[id].Address(), err)
	}
}

func (g *group) answerPublish(_ context.Context, batch publishBatch) (rpc.None, error) {
	if last, _ := g.lastBatch.Swap(batch.From, batch.ID); last == batch.ID {
		return rpc.None{}, nil
	}
	messages := make([]message.Message, len(batch.Messages))
	for i, m := range batch.Messages {
		kind := message.Channel
		if m.Shard {
			kind = message.Shard
		}
		messages[i] = message.Message{Kind: kind, Channel: string(m.Channel), Payload: string(m.Payload)}
	}
	g.n.host.Deliver(messages...)
	return rpc.None{}, nil
}
