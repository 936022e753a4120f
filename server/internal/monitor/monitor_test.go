package monitor_test

import (
	"testing"

	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestMonitorSeesNoLineAfterItsReset(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	monitor := srv.Dial()
	monitor.Expect("+OK", "MONITOR")
	release := servertest.HoldKey(srv, "k", "")
	for reply := monitor.Do("RESET"); !reply.Fits("+RESET"); {
		reply = monitor.Receive()
	}
	release()
	for range 10 {
		monitor.Expect("+PONG", "PING")
	}
}
