package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// MIGRATE copies keys and then deletes them, so a failure in between leaves them on both
// nodes. Were the sender to go on serving such a key, and delete it, clients would be sent
// to the old copy: a lock that was released would be held again.
//
// So keys are in doubt from when they are sent until they are deleted, and the sender does
// not serve them meanwhile. After a failure, or at the start of a term, it settles the
// doubt: it has the receiver refuse whatever is still on its way, asks which of the keys
// arrived, and deletes its own copies of those once they are safe there.

// A Transfer is one MIGRATE's part in moving a slot.
type Transfer struct {
	// These go to the receiver: the cluster's id and the Ticket for CheckTicket, and Floor for its sequence.
	Source string
	Ticket Ticket
	Floor  int64

	n        *Node
	term     *primaryTerm
	slot     slot.Slot
	replicas replicaWait
	wait     Wait
}

// BeginTransfer readies a slot, which the call of MIGRATE holds, for its keys to be sent to another node.
func (n *Node) BeginTransfer(call *command.Call, s slot.Slot) (*Transfer, error) {
	t, tx := n.term.Load(), call.Tx
	if t == nil {
		return nil, n.notServingError(n.view.Load())
	}
	// The commands around it have been routed already, and could write a key that has left.
	if call.Source != command.FromClient && hasKey(n.view.Load().Moves, s) {
		return nil, errors.New("ERR MIGRATE is not allowed in a transaction or script while its slot moves")
	}
	if err := n.checkWayBack(s); err != nil {
		return nil, err
	}
	// What leaves must be what the shard keeps, or a failover could leave half a transaction.
	if err := t.settle(tx, s); err != nil {
		return nil, err
	}
	if err := t.awaitSafe(tx); err != nil {
		return nil, err
	}
	v := n.view.Load()
	return &Transfer{Source: v.ID, Ticket: n.moves.issue(v), Floor: n.txns.SequenceCeiling(), n: n, term: t, slot: s}, nil
}

// checkWayBack fails if the node imports a slot that is moving to another. The owner takes no keys
// back meanwhile, and a doubt about those that went to the target would be settled with the owner.
func (n *Node) checkWayBack(s slot.Slot) error {
	v := n.view.Load()
	if _, imports := v.Moves[s].Importer(v.shard.ID); !imports {
		return nil
	}
	// The owner may have just changed the move, and would refuse a ticket from before.
	if target := n.freshView().Moves[s].Target; target != "" && target != v.shard.ID {
		return errors.New("ERR These keys can only go back to the slot's owner, once its move to another node is over")
	}
	return nil
}

// Prepare must be called before keys are sent that are to be deleted here. It fails if the receiver's
// replicas do not keep up, since the keys would then be in doubt until they did.
func (t *Transfer) Prepare(timeout time.Duration, wait Wait) error {
	const longest = 5 * time.Second
	v := t.n.view.Load()
	t.replicas, t.wait = v.replicaWaitFor(v.Receiver(t.slot, v.shard.ID)), wait
	return t.term.awaitTargetReplicas(t.replicas, min(timeout, longest), wait)
}

// AwaitSafe returns nil once the receiver's shard holds the keys that were sent as safely as this one
// does, or if they are only copied. onDisk is set if its primary has said that it has synced them.
func (t *Transfer) AwaitSafe(timeout time.Duration, onDisk bool) error {
	request := t.replicas
	request.Sync = !onDisk && request.Shard != ""
	return t.term.awaitTargetReplicas(request, timeout, t.wait)
}

// Sending puts keys in doubt. They stay so unless tx commits, and known then reports true.
func (t *Transfer) Sending(tx *txn.Tx, keys []string, known func() bool) {
	if v := t.n.view.Load(); v.Receiver(t.slot, v.shard.ID) == "" {
		return
	}
	d := t.n.moves.doubt(t.slot, keys, t.wait)
	tx.OnCommit(func(store.Seq) {
		if known() {
			t.n.moves.resolve(t.slot, d)
		}
	})
}

// awaitSafe waits until what tx has seen is as durable as the settings ask, and fails unless the node
// still serves then.
func (t *primaryTerm) awaitSafe(tx *txn.Tx) error {
	if tx.AwaitSafe() != nil || !t.serves() {
		return t.n.notServingError(t.n.view.Load())
	}
	return nil
}

// transact runs fn on some slots as the primary, and waits until all that it saw is safe.
func (t *primaryTerm) transact(slots []slot.Slot, fn func(*txn.Tx) error) error {
	tx := t.n.txns.NewTx()
	for _, s := range slots {
		tx.DeclareSlot(s)
	}
	err := tx.Run(func() error {
		if !t.serves() {
			return t.n.notServingError(t.n.view.Load())
		}
		return fn(tx)
	})
	if err != nil {
		return err
	}
	return t.awaitSafe(tx)
}

func (t *primaryTerm) settleLoop() {
	for ; t.ctx.Err() == nil; wakeup.Sleep(t.ctx, 2*pollInterval, nil) {
		for _, s := range t.n.moves.doubted() {
			if t.serves() {
				t.n.logFailure("settle a MIGRATE that was cut short", t.transact([]slot.Slot{s}, func(tx *txn.Tx) error { return t.settle(tx, s) }))
			}
		}
	}
}

const settleMethod rpc.Method[settleRequest, [][]byte] = "settle"

// A settleRequest asks which of some keys the receiver has.
type settleRequest struct {
	Slot   slot.Slot
	Ticket Ticket
	Keys   [][]byte
	// Version is that of the caller's topology, if it must be recent enough to show the slot's present move.
	Version uint64 `json:",omitempty"`
}

// settleBatch is the most keys in one request.
const settleBatch = 1000

func newSettleRequest(s slot.Slot, ticket Ticket, keys []string) settleRequest {
	request := settleRequest{Slot: s, Ticket: ticket}
	for _, key := range keys {
		request.Keys = append(request.Keys, []byte(key))
	}
	return request
}

// settle ends any doubt about a slot that tx holds, at its commit.
func (t *primaryTerm) settle(tx *txn.Tx, s slot.Slot) error {
	n, d := t.n, t.n.moves.doubtIn(s)
	if d == nil {
		return nil
	}
	v := n.view.Load()
	g := n.group.Load()
	db := tx.DB(0)
	tx.OnCommit(func(store.Seq) { n.moves.resolve(s, d) })
	receiver := v.PrimaryOf(v.Receiver(s, t.Shard))
	if receiver.ID == "" {
		return nil
	} else if g == nil {
		return errNoLeader
	}
	keys := slices.Collect(maps.Keys(d.keys))
	if d.all {
		keys = db.KeysIn(s, math.MaxInt)
	}
	// The first call is made even with no keys, for the sake of its ticket.
	for first := true; first || len(keys) > 0; first, keys = false, keys[min(settleBatch, len(keys)):] {
		request := newSettleRequest(s, n.moves.issue(v), keys[:min(settleBatch, len(keys))])
		ctx, cancel := context.WithTimeout(t.waitContext(), n.timeoutFraction(2, time.Second))
		arrived, err := settleMethod.Call(ctx, g.member(receiver.ID), request)
		cancel()
		if err != nil {
			return fmt.Errorf("TRYAGAIN A MIGRATE of slot %d was cut short, and %s does not say which keys it got", s, receiver.Address())
		}
		if len(arrived) > 0 {
			if err := t.awaitTargetReplicas(v.replicaWaitFor(receiver.Shard), n.timeoutFraction(2, time.Second), d.wait); err != nil {
				return err
			}
		}
		for _, key := range arrived {
			if db.Delete(string(key)) {
				tx.Propagate(0, []string{"DEL", string(key)})
			}
		}
	}
	return nil
}

func (n *Node) answerSettle(_ context.Context, request settleRequest) (arrived [][]byte, err error) {
	t := n.term.Load()
	if t == nil {
		return nil, errDown
	}
	var seen store.Seq
	err = t.transact([]slot.Slot{request.Slot % slot.Count}, func(tx *txn.Tx) error {
		if request.Version != 0 && n.moves.isFenced(request.Slot, Ticket{request.Version, math.MaxUint64}) {
			return errScattered
		}
		n.moves.fence(request.Slot, request.Ticket)
		arrived = slices.DeleteFunc(slices.Clone(request.Keys), func(key []byte) bool { return !tx.DB(0).Exists(string(key)) })
		tx.OnCommit(func(seq store.Seq) { seen = seq })
		return nil
	})
	// The sender is about to delete the only other copies.
	return arrived, cmp.Or(err, n.txns.WaitSynced(seen))
}

// deleteStrayKeys deletes a promoted replica's keys of slots that have left its shard. It has
// those only if it had not yet heard of their deletion.
func (t *primaryTerm) deleteStrayKeys(v *view) {
	if !v.shard.FailedOver() {
		return
	}
	dropped := 0
	drop := func(tx *txn.Tx) {
		v, current := t.view()
		for _, run := range v.Slots {
			for s := range run.All {
				if _, imports := v.Moves[s].Importer(t.Shard); !current || run.Shard == t.Shard || imports {
					continue
				}
				for _, key := range tx.DB(0).KeysIn(s, math.MaxInt) {
					tx.DB(0).Delete(key)
					tx.Propagate(0, []string{"DEL", key})
					dropped++
				}
			}
		}
	}
	for t.ctx.Err() == nil && t.n.exclusively(drop) != nil {
		continue
	}
	if dropped > 0 {
		t.n.log.Warn("deleted keys of slots that had moved away before this node was promoted", "keys", dropped)
	}
}
