package connlimit

import (
	"net"
	"testing"
	"testing/synctest"
	"time"
)

// A namedConn notes its name when it is closed.
type namedConn struct {
	net.Conn
	name   string
	closed *string
}

func (c namedConn) Close() error {
	*c.closed += c.name
	return nil
}

func TestOldestOfTheLargerKindMakesWay(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		set := Set{Max: 3}
		closed := ""
		start := time.Now()
		add := func(name string) *Conn { return set.Add(namedConn{name: name, closed: &closed}) }
		expect := func(want string) {
			t.Helper()
			if closed != want || set.Len() != set.Max {
				t.Fatalf("%q are closed and %d open, want %q closed", closed, set.Len(), want)
			}
		}
		a, b, c := add("a"), add("b"), add("c")
		a.SetBusy(true)
		add("d")
		expect("b")
		if waited := time.Since(start); waited != grace {
			t.Errorf("the first was closed after %s", waited)
		}
		b.SetBusy(true) // too late
		c.SetBusy(true)
		add("e")
		expect("ba")
		c.SetBusy(false)
		add("f")
		expect("bad")
	})
}
