package server_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net"

	"github.com/redis/go-redis/v9"

	"github.com/moonsett/moonsett/server"
)

// A server that keeps nothing on disk suits the tests of a program that uses Redis.
func Example() {
	srv, err := server.New(
		server.Set("appendonly", "no"),
		server.Set("save", ""),
		server.Logger(slog.New(slog.DiscardHandler)),
	)
	if err != nil {
		log.Fatal(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go func() {
		if err := srv.Serve(listener); err != nil {
			log.Print(err)
		}
	}()

	ctx := context.Background()
	client := redis.NewClient(&redis.Options{Addr: listener.Addr().String()})
	fmt.Println(client.Eval(ctx, "return redis.call('INCRBY', KEYS[1], 2)", []string{"visits"}).Result())
	fmt.Println(client.Close(), srv.Shutdown(ctx))
	// Output:
	// 2 <nil>
	// <nil> <nil>
}
