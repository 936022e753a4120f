package test

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestClientMayWriteAHugePipelineBeforeItReads(t *testing.T) {
	t.Parallel()
	// Requests and replies each come to 64 MB, far more than the sockets hold.
	const commands = 16 << 10
	value := func(i int) string { return strings.Repeat(fmt.Sprintf("%8d", i), 512) }
	c := testbed.StartBinary(t).Dial()
	c.Expect("+OK", "SET", "k", value(0))
	for i := range commands {
		c.Send("GETSET", "k", value(i+1))
	}
	for i := range commands {
		if got := c.Receive(); got.Text != value(i) {
			t.Fatalf("reply %d is %.40s", i, got)
		}
	}
	c.Expect(strconv.Quote(value(commands)), "GET", "k")
}

// errReply marks an answer that is wrong, unlike the errors of a killed server.
var errReply = errors.New("unexpected reply")

// pipeline sends commands in one write, and returns the last reply.
func pipeline(c *testbed.Conn, commands [][]string) (last testbed.Reply, err error) {
	_, err = c.Write(encode(commands))
	for i := 0; i < len(commands) && err == nil; i++ {
		if last, err = c.Receive(); last.Type == '-' {
			err = fmt.Errorf("%w: %s", errReply, last)
		}
	}
	return last, err
}

func encode(commands [][]string) []byte {
	var requests resp.Buffer
	for _, args := range commands {
		requests.Array(len(args))
		for _, arg := range args {
			requests.Bulk(arg)
		}
	}
	return requests.Bytes()
}
