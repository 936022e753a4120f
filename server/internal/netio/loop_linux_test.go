package netio

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/moonsett/moonsett/internal/store"
)

// A fakeJournal syncs by calling a function.
type fakeJournal func(store.Seq)

func (fakeJournal) SyncsQuickly() bool      { return true }
func (j fakeJournal) SyncNow(seq store.Seq) { j(seq) }

func startLoop(t *testing.T, journal Journal) *Loops {
	t.Helper()
	g, err := StartLoops(1, journal)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(g.Close)
	return g
}

func adoptPair(t *testing.T, g *Loops) (c *LoopConn, client net.Conn) {
	t.Helper()
	nc, client := socketPair(t)
	c, ok := g.Adopt(nc).(*LoopConn)
	if !ok {
		t.Fatal("the connection was not adopted")
	}
	return c, client
}

// echo returns a client whose bytes come back one by one, each after a call of handle.
func echo(t *testing.T, g *Loops, handle func(*LoopConn, byte)) net.Conn {
	t.Helper()
	c, client := adoptPair(t, g)
	c.Start(func() {
		defer func() { _ = c.Close() }()
		for b := make([]byte, 1); ; {
			c.AwaitInput()
			if _, err := c.Read(b); err != nil {
				return
			}
			handle(c, b[0])
			if _, err := c.Write(b); err != nil {
				return
			}
		}
	})
	return client
}

func send(t *testing.T, client net.Conn, text string) {
	t.Helper()
	if _, err := io.WriteString(client, text); err != nil {
		t.Fatal(err)
	}
}

func roundTrip(t *testing.T, client net.Conn, text string) {
	t.Helper()
	send(t, client, text)
	expectBytes(t, client, []byte(text))
}

func doNothing(*LoopConn, byte) {}

func TestTheWatchdogRescuesALoopFromAnyTurn(t *testing.T) {
	t.Parallel()
	stuck, release := make(chan bool), make(chan struct{})
	hang := func() {
		stuck <- true
		<-release
	}
	g := startLoop(t, fakeJournal(func(store.Seq) { hang() }))
	bystander := echo(t, g, doNothing)
	for _, handle := range []func(*LoopConn, byte){
		func(*LoopConn, byte) { hang() },
		func(c *LoopConn, _ byte) { c.OfferSync(1) }, // which does nothing off the loop
	} {
		client := echo(t, g, func(c *LoopConn, b byte) {
			handle(c, b)
			stuck <- false
		})
		for stalls := g.Stats().Stalls; g.Stats().Stalls < stalls+3; {
			time.Sleep(3 * watchdogPeriod) // for it to fall asleep
			send(t, client, "a")
			for <-stuck {
				roundTrip(t, bystander, "b")
				release <- struct{}{}
			}
			expectBytes(t, client, []byte("a"))
		}
	}
}

func TestALoopOutlivesACoroutineThatExitsItsGoroutine(t *testing.T) {
	t.Parallel()
	g := startLoop(t, nil)
	client := echo(t, g, func(*LoopConn, byte) { runtime.Goexit() })
	send(t, client, "a")
	if _, err := client.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("got %v, want EOF", err)
	}
	roundTrip(t, echo(t, g, doNothing), "b")
}

func TestACrowdOfStuckTurnsDoesNotCostAStallEach(t *testing.T) {
	t.Parallel()
	const crowd = 200
	g := startLoop(t, nil)
	var stuck, released sync.WaitGroup
	stuck.Add(crowd)
	released.Add(1)
	defer released.Done()
	clients := make([]net.Conn, crowd)
	for i := range clients {
		clients[i] = echo(t, g, func(*LoopConn, byte) {
			stuck.Done()
			released.Wait()
		})
	}
	for _, client := range clients {
		send(t, client, "a")
	}
	stuck.Wait()
	if stalls := g.Stats().Stalls; stalls > crowd/2 {
		t.Errorf("%d stalls", stalls)
	}
}

// Clients hand off, stall, sync and hang up at random, while another goroutine hands their turns off too.
func TestEveryByteComesBackThroughAnyHandOffs(t *testing.T) {
	t.Parallel()
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	var syncs atomic.Int64
	g := startLoop(t, fakeJournal(func(store.Seq) { syncs.Add(1) }))
	var clients sync.WaitGroup
	for i := range uint64(16) {
		client := echo(t, g, func(c *LoopConn, b byte) {
			switch {
			case b == 0:
				time.Sleep(3 * watchdogPeriod)
			case b < 20:
				c.HandOff()
				runtime.Gosched()
			case b < 40:
				go c.HandOff()
			case b < 150:
				c.OfferSync(1)
			}
		})
		clients.Go(func() {
			random := rand.New(rand.NewPCG(seed, i))
			for round := 0; round < 100 || syncs.Load() == 0; round++ {
				sent := make([]byte, 1+random.IntN(4))
				for i := range sent {
					sent[i] = byte(random.Uint32())
				}
				got := make([]byte, len(sent))
				_, writeErr := client.Write(sent)
				_, readErr := io.ReadFull(client, got)
				if writeErr != nil || readErr != nil || !bytes.Equal(got, sent) {
					t.Errorf("sent %v (%v), and got %v (%v)", sent, writeErr, got, readErr)
					return
				}
			}
			_, _ = client.Write([]byte{100, 10, 0})
			client.Close()
		})
	}
	clients.Wait()
}

func TestAWaitForInputEndsAsOnAnyConnection(t *testing.T) {
	t.Parallel()
	g := startLoop(t, nil)
	for name, test := range map[string]struct {
		end  func(c, client net.Conn) error
		want error
	}{
		"close":          {func(c, _ net.Conn) error { return c.Close() }, net.ErrClosed},
		"past deadline":  {func(c, _ net.Conn) error { return c.SetDeadline(time.Now()) }, os.ErrDeadlineExceeded},
		"later deadline": {func(c, _ net.Conn) error { return c.SetReadDeadline(time.Now().Add(time.Millisecond)) }, os.ErrDeadlineExceeded},
		"hang-up":        {func(_, client net.Conn) error { return client.Close() }, io.EOF},
	} {
		for _, yields := range []bool{true, false} {
			c, client := adoptPair(t, g)
			ended := make(chan error)
			c.Start(func() {
				if yields {
					c.AwaitInput()
				}
				_, err := c.Read(make([]byte, 1))
				ended <- err
			})
			for waiting := false; !waiting; runtime.Gosched() {
				c.mu.Lock()
				waiting = c.suspended || c.in.waiting
				c.mu.Unlock()
			}
			if err := test.end(c, client); err != nil {
				t.Fatal(err)
			}
			if err := <-ended; !errors.Is(err, test.want) {
				t.Errorf("%s: got %v, want %v", name, err, test.want)
			}
		}
	}
}

func TestALoopConnCarriesMoreThanItsBuffersBothWaysAtOnce(t *testing.T) {
	t.Parallel()
	c, client := adoptPair(t, startLoop(t, nil))
	if err := errors.Join(c.SetDeadline(time.Now()), c.SetDeadline(time.Time{})); err != nil {
		t.Fatal(err)
	}
	data := make([]byte, 16<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	var others sync.WaitGroup
	defer others.Wait()
	others.Go(func() { _, _ = io.CopyN(client, client, int64(len(data))) })
	others.Go(func() { _, _ = c.Write(data) })
	expectBytes(t, c, data)
}

func TestClosedLoopsCloseTheirConnectionsAndAdoptNoMore(t *testing.T) {
	t.Parallel()
	g, err := StartLoops(2, nil)
	if err != nil {
		t.Fatal(err)
	}
	clients := []net.Conn{echo(t, g, doNothing), echo(t, g, doNothing)}
	if a, b := g.all[0].len(), g.all[1].len(); a != 1 || b != 1 {
		t.Errorf("the loops have %d and %d connections", a, b)
	}
	g.Close()
	for _, client := range clients {
		if _, err := client.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Errorf("got %v, want EOF", err)
		}
	}
	if nc, _ := socketPair(t); g.Adopt(nc) != nc {
		t.Error("a connection was adopted")
	}
}
