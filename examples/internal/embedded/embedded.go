// Package embedded gives an example a Moonsett inside its own process.
package embedded

import (
	"context"
	"errors"
	"log"
	"net"
	"os"

	"github.com/redis/go-redis/v9"

	"github.com/moonsett/moonsett/server"
)

// Main calls example with a client of a new server, and exits on an error.
func Main(example func(context.Context, *redis.Client) error) {
	if err := run(example); err != nil {
		log.Fatal(err)
	}
}

func run(example func(context.Context, *redis.Client) error) (err error) {
	dir, err := os.MkdirTemp("", "moonsett-example-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()

	srv, err := server.New(server.Set("dir", dir), server.Set("loglevel", "warning"))
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return errors.Join(err, srv.Close())
	}
	served := make(chan error, 1)
	go func() { served <- srv.Serve(listener) }()

	client := redis.NewClient(&redis.Options{Addr: listener.Addr().String()})
	return errors.Join(example(context.Background(), client), client.Close(), srv.Close(), <-served)
}
