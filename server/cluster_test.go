package server_test

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestServeReturnsAFailureOfTheGroupsFiles(t *testing.T) {
	t.Parallel()
	dir, l := t.TempDir(), servertest.ListenOnLoopback(t)
	srv, err := server.New(server.Set("dir", dir), server.Set("cluster-enabled", "yes"), server.Logger(slog.New(slog.DiscardHandler)))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = srv.Close() }() // Serve returns the same
	// Nothing can be renamed over a folder. The record is left alone until there is a listener.
	record := filepath.Join(dir, "moonsett-data", "cluster", "member.json")
	if err := errors.Join(os.Remove(record), os.Mkdir(record, 0o700)); err != nil {
		t.Fatal(err)
	}
	served := make(chan error, 1)
	go func() { served <- srv.Serve(l) }()

	// An old record of the same group does no harm, but one of another group would.
	c := testbed.Dial(t, l.Addr().String())
	c.Expect("-ERR error saving …", "CLUSTER", "SAVECONFIG")
	c.Expect("+OK", "CLUSTER", "ADDSLOTS", "1")
	c.Expect("-ERR rename …", "CLUSTER", "RESET")
	testbed.Eventually(t, "the server has stopped", func() bool { return len(served) > 0 })
	err = <-served
	if cause, ok := errors.AsType[*os.LinkError](err); !ok || cause.New != record {
		t.Errorf("Serve returned %v", err)
	}
}
