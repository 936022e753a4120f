//go:build long

package test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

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
