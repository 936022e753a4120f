package netio

import (
	"bytes"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"github.com/moonsett/moonsett/internal/store"
)

// socketPair returns both ends of a real connection.
func socketPair(t *testing.T) (nc, client net.Conn) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	client, err = net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	nc, err = l.Accept()
	if err = errors.Join(err, l.Close(), client.SetDeadline(time.Now().Add(time.Minute))); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		nc.Close()
		client.Close()
	})
	return nc, client
}

// newTestOutbox returns an outbox on a real socket, and the client's end.
func newTestOutbox(t *testing.T, waitSafe func(store.Seq) error) (*Outbox, net.Conn) {
	t.Helper()
	nc, client := socketPair(t)
	o := new(Outbox)
	o.Init(nc, waitSafe, func(int64, *time.Time) bool { return true })
	t.Cleanup(func() {
		o.Fail()
		o.Close()
	})
	return o, client
}

// sendSoon leaves data to f if it can, as a connection does.
func sendSoon(o *Outbox, f *Flusher, data []byte, after store.Seq) {
	if !o.SendLater(f, data, after) {
		o.Send(data, after)
	}
}

func expectBytes(t *testing.T, client net.Conn, want []byte) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(client, got); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("got %.40q and %v, want %.40q", got, err, want)
	}
}

func TestNothingOvertakesADeferredReply(t *testing.T) {
	synced := make(chan struct{})
	o, client := newTestOutbox(t, func(after store.Seq) error {
		if after > 0 {
			<-synced
		}
		return nil
	})
	var f Flusher
	o.SendLater(&f, []byte("1"), 1)
	o.Send([]byte("2"), 0)
	o.Push([]byte("3"), 0)
	sendSoon(o, &f, []byte("4"), 0)
	close(synced)
	expectBytes(t, client, []byte("1234"))
}

func TestADeferredReplyIsDroppedIfItsSyncFails(t *testing.T) {
	o, client := newTestOutbox(t, func(store.Seq) error { return io.ErrShortWrite })
	o.SendLater(new(Flusher), []byte("+OK\r\n"), 1)
	if got, err := io.ReadAll(client); len(got) > 0 || err != nil {
		t.Errorf("got %q and %v, want a closed connection", got, err)
	}
}

func TestAFlusherWaitsForNoClient(t *testing.T) {
	safe := func(store.Seq) error { return nil }
	full, slowClient := newTestOutbox(t, safe)
	other, otherClient := newTestOutbox(t, safe)
	var f Flusher
	var sent []byte
	// The backlog starts once a reply is stuck, and others queue behind it.
	for i := 0; full.Backlog() < 64*maxDeferred; i++ {
		reply := bytes.Repeat([]byte{byte(i)}, maxDeferred)
		sent = append(sent, reply...)
		sendSoon(full, &f, reply, 1)
		sendSoon(other, &f, reply[:1], 1)
		expectBytes(t, otherClient, reply[:1])
	}
	expectBytes(t, slowClient, sent)
}
