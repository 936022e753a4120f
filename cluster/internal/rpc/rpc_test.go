package rpc

import (
	"bufio"
	"context"
	"errors"
	"io"
	"maps"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/task"
)

const (
	echo Method[string, string]      = "echo"
	slow Method[time.Duration, None] = "slow"
)

func testHandlers() Handlers {
	all := Handlers{}
	echo.Handle(all, func(_ context.Context, text string) (string, error) {
		switch text {
		case "refuse":
			return "", errors.New("ERR no")
		case "panic":
			panic("oops")
		}
		return text, nil
	})
	slow.Handle(all, func(ctx context.Context, length time.Duration) (None, error) {
		wakeup.Sleep(ctx, length, nil)
		return None{}, nil
	})
	return all
}

// A server answers on pipes, and keeps its end of each.
type server struct {
	ctx     context.Context
	workers task.Group
	conns   []net.Conn
}

func newServer(t *testing.T) *server {
	t.Helper()
	s := &server{ctx: t.Context()}
	t.Cleanup(s.workers.Wait)
	return s
}

func (s *server) dial(context.Context) (net.Conn, error) {
	near, far := net.Pipe()
	s.conns = append(s.conns, far)
	Serve(s.ctx, &s.workers, far, testHandlers(), func(bool) {})
	return near, nil
}

func (s *server) pool() *Pool { return NewPool(s.ctx, &s.workers, s.dial) }

func TestEveryCalleeAnswersAndRefusesAlike(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	nc, _ := s.dial(t.Context())
	for name, callee := range map[string]Callee{"local": testHandlers(), "conn": NewConn(nc), "pool": s.pool()} {
		for request, want := range map[string]string{"refuse": "ERR no", "panic": "ERR internal error: oops"} {
			if _, err := echo.Call(t.Context(), callee, request); !IsRefusal(err) || err.Error() != want {
				t.Errorf("%s: %s gives %v", name, request, err)
			}
		}
		// Callers look for these words, to tell an older release.
		if _, err := Method[None, None]("later").Call(t.Context(), callee, None{}); !errors.Is(err, Refusal(`ERR unknown method "later"`)) {
			t.Errorf("%s: an unknown method gives %v", name, err)
		}
		if got, err := echo.Call(t.Context(), callee, "hello"); got != "hello" || err != nil {
			t.Errorf("%s: the result is %q, %v", name, got, err)
		}
	}
	if len(s.conns) != 2 {
		t.Errorf("the pool has dialled %d times", len(s.conns)-1)
	}
}

func TestACallIsALineOfJSON(t *testing.T) {
	t.Parallel()
	nc, _ := newServer(t).dial(t.Context())
	if _, err := io.WriteString(nc, `{"Method":"echo","Body":"a"}`); err != nil {
		t.Fatal(err)
	}
	if line, err := bufio.NewReader(nc).ReadString('\n'); line != `{"Body":"a"}`+"\n" {
		t.Errorf("the reply is %q, %v", line, err)
	}
}

func TestALateCallCostsItsConnectionOnlyAfterTheGracePeriod(t *testing.T) {
	t.Parallel()
	const limit = time.Second
	for length, dials := range map[time.Duration]int{limit + gracePeriod/2: 1, limit + 2*gracePeriod: 2} {
		synctest.Test(t, func(t *testing.T) {
			s := newServer(t)
			pool, began := s.pool(), time.Now()
			ctx, cancel := context.WithTimeout(t.Context(), limit)
			defer cancel()
			if _, err := slow.Call(ctx, pool, length); err == nil || IsRefusal(err) || time.Since(began) != limit {
				t.Errorf("the call ends after %v with %v", time.Since(began), err)
			}
			time.Sleep(time.Minute)
			if got, err := echo.Call(t.Context(), pool, "next"); got != "next" || len(s.conns) != dials {
				t.Errorf("after a call of %v, the next gives %q, %v, with %d dials", length, got, err, len(s.conns))
			}
		})
	}
}

func TestACallIsRepeatedIfAnIdleConnectionHasBroken(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	pool := s.pool()
	for i := range 2 {
		if _, err := echo.Call(t.Context(), pool, "hello"); err != nil {
			t.Fatal(err)
		}
		s.conns[i].Close()
	}
}

func TestCallAllLeavesOutThoseThatFail(t *testing.T) {
	t.Parallel()
	const ping Method[None, string] = "ping"
	var workers task.Group
	defer workers.Wait()
	got := maps.Collect(CallAll(t.Context(), &workers, ping, []string{"a", "old", "b"}, func(node string) Callee {
		all := Handlers{}
		if node != "old" {
			ping.Handle(all, func(context.Context, None) (string, error) { return "from " + node, nil })
		}
		return all
	}))
	if !maps.Equal(got, map[string]string{"a": "from a", "b": "from b"}) {
		t.Errorf("the results are %v", got)
	}
}
