package server_test

import (
	"crypto/tls"
	"slices"
	"testing"

	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestFullNodeLetsInOtherNodesOnly(t *testing.T) {
	t.Parallel()
	authority := testbed.NewAuthority(t)
	start := func(flags ...string) (c *testbed.Client, port, busPort string) {
		port, busPort = testbed.SparePort(t), testbed.SparePort(t)
		c = testbed.StartBinary(t, slices.Concat(authority.ServerArgs(), flags, []string{
			"--cluster-enabled", "yes", "--cluster-port", busPort, "--tls-cluster", "yes", "--tls-port", port,
			"--requirepass", "secret", "--masterauth", "secret",
		})...).Dial()
		c.Expect("+OK", "AUTH", "secret")
		return c, port, busPort
	}
	full, port, busPort := start("--maxclients", "1")
	other, _, _ := start()
	dial := func() *testbed.Client {
		nc, err := tls.Dial("tcp", "127.0.0.1:"+port, authority.ClientConfig(authority.Issue("client")))
		if err != nil {
			t.Fatal(err)
		}
		return testbed.NewClient(t, nc)
	}
	const refusal = "-ERR max number of clients reached"
	silent, client := dial(), dial()
	client.Expect("-NOAUTH …", "MOONSETT", "LINK", "guest")
	client.Expect("+OK", "AUTH", "secret")
	client.Expect(refusal, "PING")
	servertest.ExpectHangUp(t, client)

	other.Expect("+OK", "CLUSTER", "MEET", "127.0.0.1", port, busPort)
	silent.ExpectNext(refusal)
	servertest.ExpectHangUp(t, silent)
	// The nodes' links have outlived their probation.
	other.Expect("+OK", "CLUSTER", "ADDSLOTSRANGE", "0", "16383")
	full.Await("…cluster_slots_assigned:16384…cluster_known_nodes:2…", "CLUSTER", "INFO")
}
