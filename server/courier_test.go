package server

import (
	"bytes"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"github.com/moonsett/moonsett/internal/store"
)

// newTestOutbox returns an outbox on a real socket, and the client's end.
func newTestOutbox(t *testing.T, waitSafe func(store.Seq) error) (*outbox, net.Conn) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	client, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	nc, err := l.Accept()
	if err = errors.Join(err, l.Close(), client.SetDeadline(time.Now().Add(time.Minute))); err != nil {
		t.Fatal(err)
	}
	o := new(outbox)
	o.init(nc, waitSafe, func(int64, *time.Time) bool { return true })
	t.Cleanup(func() {
		o.fail()
		o.close()
		client.Close()
	})
	return o, client
}

func expectBytes(t *testing.T, client net.Conn, want []byte) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(client, got); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("got %.40q and %v, want %.40q", got, err, want)
	}
}

func TestNothingOvertakesAParcel(t *testing.T) {
	synced := make(chan struct{})
	o, client := newTestOutbox(t, func(after store.Seq) error {
		if after > 0 {
			<-synced
		}
		return nil
	})
	var c courier
	o.entrust(&c, []byte("1"), 1)
	o.send([]byte("2"), 0)
	o.push([]byte("3"), 0)
	o.entrust(&c, []byte("4"), 0)
	close(synced)
	expectBytes(t, client, []byte("1234"))
}

func TestAParcelIsDroppedIfItsSyncFails(t *testing.T) {
	o, client := newTestOutbox(t, func(store.Seq) error { return io.ErrShortWrite })
	o.entrust(new(courier), []byte("+OK\r\n"), 1)
	if got, err := io.ReadAll(client); len(got) > 0 || err != nil {
		t.Errorf("got %q and %v, want a closed connection", got, err)
	}
}

func TestACourierWaitsForNoClient(t *testing.T) {
	safe := func(store.Seq) error { return nil }
	full, slowClient := newTestOutbox(t, safe)
	other, otherClient := newTestOutbox(t, safe)
	var c courier
	var sent []byte
	// The backlog starts once a parcel is stuck, and others queue behind it.
	for i := 0; full.backlog() < 64*maxParcel; i++ {
		parcel := bytes.Repeat([]byte{byte(i)}, maxParcel)
		sent = append(sent, parcel...)
		full.entrust(&c, parcel, 1)
		other.entrust(&c, parcel[:1], 1)
		expectBytes(t, otherClient, parcel[:1])
	}
	expectBytes(t, slowClient, sent)
}
