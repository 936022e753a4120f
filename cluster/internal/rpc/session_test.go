package rpc

import (
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
)

// A scriptedConn gives fixed replies, and keeps what it is sent.
type scriptedConn struct {
	net.Conn
	replies io.Reader
	sent    strings.Builder
}

func (c *scriptedConn) Read(p []byte) (int, error)  { return c.replies.Read(p) }
func (c *scriptedConn) Write(p []byte) (int, error) { return c.sent.Write(p) }

func TestAnUpgradeLogsInAndNeverRepeatsThePassword(t *testing.T) {
	t.Parallel()
	optional, required := Credentials{Password: "secret"}, Credentials{User: "u", Password: "secret", Required: true}
	for _, c := range []struct {
		as            Credentials
		replies, want string
	}{
		{Credentials{}, "+OK\r\n", "<nil>"},
		{optional, "-ERR no password is set\r\n+OK\r\n", "<nil>"},
		{required, "+OK\r\n+OK\r\n", "<nil>"},
		{required, "-ERR no password is set\r\n+OK\r\n", "it does not have the password"},
		{optional, "-WRONGPASS secret\r\n-NOAUTH\r\n", "it answers -WRONGPASS"},
		{Credentials{}, "-ERR unknown command 'MOONSETT'\r\n", errNotMoonsett.Error()},
	} {
		if err := NewSession(&scriptedConn{replies: strings.NewReader(c.replies)}).Upgrade(c.as, "LINK"); fmt.Sprint(err) != c.want {
			t.Errorf("%q gives %v, want %s", c.replies, err, c.want)
		}
	}
}

func TestInfoIsReadWholeAndBounded(t *testing.T) {
	t.Parallel()
	nc := &scriptedConn{replies: strings.NewReader("+OK\r\n$4\r\na\r\nb\r\n")}
	if info, err := NewSession(nc).Info(Credentials{User: "u", Password: "p"}); info != "a\r\nb" || err != nil {
		t.Errorf("INFO is %q, %v", info, err)
	}
	if sent := strings.Join(strings.Fields(nc.sent.String()), " "); sent != "*3 $4 AUTH $1 u $1 p *1 $4 INFO" {
		t.Errorf("it has sent %s", sent)
	}
	_, err := NewSession(&scriptedConn{replies: strings.NewReader("$2000000\r\n")}).Info(Credentials{})
	if fmt.Sprint(err) != `it answers "$2000000"` {
		t.Errorf("a huge reply gives %v", err)
	}
}
