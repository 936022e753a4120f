package clients

import (
	"net"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/moonsett/moonsett/test/testbed"
)

// With no options, rueidis first asks whether the server is a cluster.
func TestRueidisCacheIsInvalidated(t *testing.T) {
	t.Parallel()
	srv := testbed.StartBinary(t)
	client, err := rueidis.NewClient(rueidis.ClientOption{
		InitAddress: []string{srv.Addr}, Dialer: net.Dialer{Timeout: testbed.Patience}, ConnWriteTimeout: testbed.Patience,
	})
	must(t, err)
	defer client.Close()
	get := func() (value string, cached bool) {
		result := client.DoCache(t.Context(), client.B().Get().Key("k").Cache(), time.Hour)
		if value, err = result.ToString(); !rueidis.IsRedisNil(err) {
			must(t, err)
		}
		return value, result.IsCacheHit()
	}
	writer := srv.Dial()
	for _, step := range []struct {
		write []string
		want  string
	}{
		{[]string{"SET", "k", "first"}, "first"},
		{[]string{"SET", "k", "second"}, "second"},
		{[]string{"FLUSHALL"}, ""},
		{[]string{"EVAL", "return redis.call('SET', 'k', 'third')", "0"}, "third"},
	} {
		writer.Expect("+OK", step.write...)
		testbed.Eventually(t, "the cache gives "+step.want, func() bool {
			value, _ := get()
			return value == step.want
		})
		if value, cached := get(); value != step.want || !cached {
			t.Fatalf("a second read gives %q; from the cache: %t", value, cached)
		}
	}
	writer.Expect("…cmdstat_get:calls=4,…", "INFO", "commandstats")
}
