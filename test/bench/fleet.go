package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"

	"github.com/moonsett/moonsett/test/testbed"
)

// A fleet is the servers of one measurement. It must be closed.
type fleet struct {
	dirs    []string
	servers []*testbed.Process
}

// start runs a server in a new folder.
func (f *fleet) start(command []string) (*testbed.Process, error) {
	dir, err := os.MkdirTemp("", "moonsett-bench-")
	if err != nil {
		return nil, err
	}
	f.dirs = append(f.dirs, dir)
	return f.startIn(dir, command)
}

func (f *fleet) startIn(dir string, command []string) (*testbed.Process, error) {
	p, err := testbed.SpawnServer(dir, command...)
	if err == nil {
		f.servers = append(f.servers, p)
	}
	return p, err
}

// startReplica returns once the replica has the primary's data.
func (f *fleet) startReplica(ctx context.Context, command []string, primary *testbed.Process) error {
	// Redis would wait five seconds for more replicas.
	if err := tell(primary.Addr, "CONFIG", "SET", "repl-diskless-sync-delay", "0"); err != nil {
		return err
	}
	host, port, _ := net.SplitHostPort(primary.Addr)
	if _, err := f.start(slices.Concat(command, []string{"--replicaof", host, port})); err != nil {
		return err
	}
	return awaitReplica(ctx, primary.Addr)
}

func (f *fleet) close() (err error) {
	for _, p := range slices.Backward(f.servers) {
		p.Kill()
	}
	for _, dir := range f.dirs {
		err = errors.Join(err, os.RemoveAll(dir))
	}
	return err
}

// awaitReplica waits until a replica has all of a primary's writes.
func awaitReplica(ctx context.Context, primary string) error {
	c, err := testbed.Connect(primary)
	if err != nil {
		return err
	}
	defer c.Close()
	defer context.AfterFunc(ctx, func() { c.Close() })()
	// Redis waits only for what this connection has added to the stream.
	if _, err := c.Do("PUBLISH", "bench", ""); err != nil {
		return err
	}
	reply, err := c.Do("WAIT", "1", "0")
	if err == nil && reply.Int() != 1 {
		err = fmt.Errorf("WAIT: %s", reply)
	}
	return err
}

// ask sends one command. If the connection fails, the reply is an error that says so.
func ask(addr string, args ...string) (reply testbed.Reply) {
	c, err := testbed.Connect(addr)
	if err == nil {
		defer c.Close()
		reply, err = c.Do(args...)
	}
	if err != nil {
		return testbed.Reply{Type: '-', Text: err.Error()}
	}
	return reply
}

// tell sends one command, and returns an error if the server refuses it or the connection fails.
func tell(addr string, args ...string) error {
	if reply := ask(addr, args...); reply.Type == '-' {
		return fmt.Errorf("%s: %s", args[0], reply.Text)
	}
	return nil
}
