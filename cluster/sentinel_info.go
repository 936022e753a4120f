package cluster

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/txn/command"
)

// askInfo sends a server INFO, as a client would.
func (n *Node) askInfo(ctx context.Context, as rpc.Credentials, address string) (info string, err error) {
	nc, err := n.connect(ctx, ctx, address, func(s *rpc.Session) (err error) {
		info, err = s.Info(as)
		return err
	})
	if err == nil {
		nc.Close()
	}
	return info, err
}

// serversInfo answers SENTINEL INFO-CACHE. There is no cache, so it asks the servers, and each age is zero.
func (n *Node) serversInfo(call *command.Call) error {
	ctx, cancel := context.WithTimeout(n.running, n.timeoutFraction(2, time.Second))
	defer cancel()
	v, wanted := n.freshView(), call.Args[2:]
	names := slices.DeleteFunc(n.primaryNames(v), func(name string) bool { return len(wanted) > 0 && !slices.Contains(wanted, name) })
	infos := make([][]string, len(names))
	var calls sync.WaitGroup
	for i, name := range names {
		p, as := n.snapshotOf(v, name), n.ownCredentials()
		if m := n.monitor(name); m != nil {
			as = n.credentialsFor(*m)
		}
		servers := slices.Insert(p.Replicas, 0, p.Primary)
		infos[i] = make([]string, len(servers))
		for j, server := range servers {
			calls.Go(func() {
				if info, err := n.askInfo(ctx, as, server.Address); err == nil {
					infos[i][j] = info
				}
			})
		}
	}
	calls.Wait()

	w := call.Reply
	w.Array(2 * len(names))
	for i, name := range names {
		w.Bulk(name)
		w.Array(len(infos[i]))
		for _, info := range infos[i] {
			w.Array(2)
			w.Int(0)
			if info == "" {
				w.Null()
			} else {
				w.Bulk(info)
			}
		}
	}
	return nil
}
