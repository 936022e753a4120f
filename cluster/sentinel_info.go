package cluster

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/moonsett/moonsett/txn/command"
)

// askInfo sends a server INFO, as a client would.
func (n *Node) askInfo(ctx context.Context, as credentials, address string) (info string, err error) {
	nc, err := n.connect(ctx, ctx, address, func(s *session) (err error) {
		info, err = s.info(as)
		return err
	})
	if err == nil {
		nc.Close()
	}
	return info, err
}

func (s *session) info(as credentials) (string, error) {
	const maxInfo = 1 << 20
	commands := [][]string{{"INFO"}}
	if as.password != "" {
		auth := slices.DeleteFunc([]string{"AUTH", as.user, as.password}, func(arg string) bool { return arg == "" })
		commands = slices.Insert(commands, 0, auth)
	}
	// Only the last reply counts, since a server that needs no password may refuse one.
	head, err := "", s.send(commands...)
	for i := 0; i < len(commands) && err == nil; i++ {
		head, err = s.receive()
	}
	if err != nil {
		return "", err
	}
	length, err := strconv.Atoi(strings.TrimPrefix(head, "$"))
	if err != nil || length < 0 || length > maxInfo {
		return "", fmt.Errorf("it answers %.200q", head)
	}
	info := make([]byte, length)
	_, err = io.ReadFull(s.in, info)
	return string(info), err
}

// serversInfo is SENTINEL INFO-CACHE. There is no cache, so it asks, and each age is zero.
func (n *Node) serversInfo(call *command.Call) error {
	ctx, cancel := context.WithTimeout(n.running, n.fraction(2, time.Second))
	defer cancel()
	v, wanted := n.freshView(), call.Args[2:]
	names := slices.DeleteFunc(n.primaryNames(v), func(name string) bool { return len(wanted) > 0 && !slices.Contains(wanted, name) })
	infos := make([][]string, len(names))
	var calls sync.WaitGroup
	for i, name := range names {
		p, as := n.pictureOf(v, name), n.ownCredentials()
		if m := n.monitor(name); m != nil {
			as = n.credentialsFor(*m)
		}
		servers := slices.Insert(p.replicas, 0, p.primary)
		infos[i] = make([]string, len(servers))
		for j, server := range servers {
			calls.Go(func() {
				if info, err := n.askInfo(ctx, as, server.address); err == nil {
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
