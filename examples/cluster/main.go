// Cluster runs three shards, each a primary and a replica, in one process on loopback. It
// serves until it is interrupted, and then removes its data.
//
//	go run ./examples/cluster [-port 7000]
//	redis-cli -c -p 7000 SET greeting hello
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/moonsett/moonsett/server"
)

const (
	host   = "127.0.0.1"
	shards = 3
	slots  = 16384
)

func main() {
	port := flag.Int("port", 7000, "the first of six ports; each node gossips on its own + 10000")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *port)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, firstPort int) (err error) {
	dir, err := os.MkdirTemp("", "moonsett-cluster-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()

	var nodes []*redis.Client
	for port := firstPort; port < firstPort+2*shards; port++ {
		srv, startErr := start(dir, strconv.Itoa(port))
		if startErr != nil {
			return startErr
		}
		client := redis.NewClient(&redis.Options{Addr: net.JoinHostPort(host, strconv.Itoa(port)), ReadTimeout: time.Minute})
		defer func() { err = errors.Join(err, client.Close(), srv.Close()) }()
		nodes = append(nodes, client)
	}
	if err := form(ctx, nodes, strconv.Itoa(firstPort)); err != nil {
		return err
	}
	fmt.Printf("the cluster is ready: try redis-cli -c -p %d\n", firstPort)
	<-ctx.Done()
	return nil
}

func start(dir, port string) (*server.Server, error) {
	l, err := net.Listen("tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, err
	}
	srv, err := server.New(
		server.Set("dir", dir), server.Set("store-dir", port), server.Set("cluster-config-file", port+".conf"),
		server.Set("cluster-enabled", "yes"), server.Set("replication-ack", "sync"),
		server.Logger(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn})).With("port", port)))
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	go func() { _ = srv.Serve(l) }() // Close reports what is wrong
	return srv, nil
}

// form does what redis-cli --cluster create would.
func form(ctx context.Context, nodes []*redis.Client, firstPort string) error {
	for _, node := range nodes {
		if err := node.ClusterMeet(ctx, host, firstPort).Err(); err != nil {
			return err
		}
	}
	for i, primary := range nodes[:shards] {
		id, err := primary.ClusterMyID(ctx).Result()
		if err != nil {
			return err
		}
		err = errors.Join(
			primary.Do(ctx, "CLUSTER", "ADDSLOTSRANGE", i*slots/shards, (i+1)*slots/shards-1).Err(),
			nodes[shards+i].ClusterReplicate(ctx, id).Err())
		if err != nil {
			return err
		}
	}
	for _, node := range nodes {
		for ctx.Err() == nil && !strings.Contains(node.ClusterInfo(ctx).Val(), "cluster_state:ok") {
			time.Sleep(10 * time.Millisecond)
		}
	}
	return ctx.Err()
}
