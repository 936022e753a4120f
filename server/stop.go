package server

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/task"
)

// A lifetime is how far a server is on its way to a stop.
//
// While stopping it hands over its roles in a group. While draining it reads no more, but
// answers what it has read. Once aborting, it cuts scripts and connections short. done is
// closed when all is over, and err set.
type lifetime struct {
	stopping, draining, aborting context.Context
	stop, drain, abort           context.CancelFunc
	workers                      task.Group
	hurried                      atomic.Bool            // replicas are not waited for
	saveChoice                   atomic.Pointer[string] // what SHUTDOWN was given
	done                         chan struct{}
	err                          error
}

func newLifetime() *lifetime {
	l := &lifetime{done: make(chan struct{})}
	l.draining, l.drain = context.WithCancel(context.Background())
	l.stopping, l.stop = context.WithCancel(l.draining)
	l.aborting, l.abort = context.WithCancel(context.Background())
	return l
}

// Shutdown stops the server in good order: it hands over its roles in a cluster or
// Sentinel group, reads no more requests, answers those that it has read, and closes
// the data. If ctx ends first, the rest goes as in Close, and the error says so.
func (s *Server) Shutdown(ctx context.Context) error {
	s.beginStop()
	select {
	case <-s.done:
		return s.err
	case <-ctx.Done():
		return errors.Join(ctx.Err(), s.Close())
	}
}

// Close stops the server at once. It drops connections, and stops and undoes
// running scripts. All that was committed is kept.
func (s *Server) Close() error {
	s.abort()
	<-s.done
	return s.err
}

// shutDownSoon starts a Shutdown with the configured timeout, and returns.
func (s *Server) shutDownSoon() {
	s.beginStop()
	timeout := time.AfterFunc(time.Duration(s.config.Load().ShutdownTimeout)*time.Second, s.abort)
	context.AfterFunc(s.aborting, func() { timeout.Stop() })
}

// beginStop drains at once unless there may be something to hand over.
func (s *Server) beginStop() {
	if s.inGroup() && !s.hurried.Load() && s.cluster.Err() == nil {
		s.stop()
	} else {
		s.drain()
	}
}

// supervise waits for a reason to stop, and sees the stop through.
func (s *Server) supervise() {
	// Scripts are supervised for as long as a connection may run one.
	var supervisor sync.WaitGroup
	supervisor.Go(func() { s.data.Scripts.Supervise(s.aborting, s.config.Load) })

	var diskFailed <-chan struct{}
	if s.data.Store != nil {
		diskFailed = s.data.Store.Failed()
	}
	select {
	case <-s.stopping.Done():
		s.stepDown()
	case <-s.aborting.Done():
	case <-diskFailed:
		// Memory is now ahead of the disk, and only a restart can undo that.
		s.abort()
	case <-s.cluster.Failed():
		s.shutDownSoon()
	}
	s.drain()
	s.workers.Wait()
	choice := ""
	if given := s.saveChoice.Load(); given != nil {
		choice = *given
	} else if s.aborting.Err() != nil {
		choice = "NOSAVE"
	}
	s.data.Scripts.Stop() // only a primary's can be left
	if s.hurried.Load() {
		s.abort()
	}
	s.leaveRole()
	s.abort()
	supervisor.Wait()
	s.replicaExpiry.Wait() // which a primary's script may have held up until now
	s.pauses.Unpause()
	_ = s.end(errors.Join(s.cluster.Err(), s.plugins.Stop(), s.saver.SaveAtShutdown(choice), s.data.Close())) // kept in s.err
}

// stepDown gives up once the server is told to drain or abort.
func (s *Server) stepDown() {
	ctx, cancel := context.WithCancel(s.draining)
	defer cancel()
	defer context.AfterFunc(s.aborting, cancel)()
	if ctx.Err() == nil {
		s.cluster.StepDown(ctx)
	}
}

// end is the last step of a server that has stopped, or failed to start. It
// returns s.err.
func (s *Server) end(err error) error {
	s.drain()
	s.abort()
	if s.network.loops != nil {
		s.network.loops.Close()
	}
	s.metrics.Close()
	s.err = errors.Join(err, s.logSink.Close())
	close(s.done)
	return s.err
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
