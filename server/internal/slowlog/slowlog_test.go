package slowlog_test

import (
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestSlowLogAndMonitorShowNoPassword(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, server.Set("slowlog-log-slower-than", "0"))
	c, monitor := srv.Dial(), srv.Dial()
	monitor.Expect("+OK", "MONITOR")
	for _, command := range []string{
		"AUTH s3cret", "AUTH ann s3cret", "HELLO 2 AUTH ann s3cret", "HELLO 2 SETNAME auth AUTH ann s3cret", "ACL SETUSER ann >s3cret",
		"CONFIG SET hz 5 MASTERAUTH s3cret", "CONFIG SET requirepas s3cret", "CONFIG SET hz requirepass s3cret",
		"CONFIG SET tls-key-file-pass s3cret", "ECHO end",
	} {
		c.Do(strings.Fields(command)...)
	}
	shown := c.Do("SLOWLOG", "GET", "-1").String()
	for !strings.HasSuffix(shown, `"end"`) {
		shown += monitor.Receive().Text
	}
	if strings.Contains(shown, "s3cret") || !strings.Contains(shown, `"hz" "5" "MASTERAUTH" "(redacted)"`) {
		t.Error(shown)
	}
}
