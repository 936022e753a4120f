//go:build long

package cluster_test

import (
	"crypto/tls"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestAClusterRunsOverTLSAlone(t *testing.T) {
	t.Parallel()
	authority := testbed.NewAuthority(t)
	secure := []string{"--port", "0", "--tls-port", port, "--tls-cluster", "yes", "--tls-replication", "yes"}
	f := newCluster(t, hasty, secure...)
	f.tls = authority.ClientConfig(authority.Issue("client"))
	f.tls.ServerName = "127.0.0.1"
	nodes := f.addAll(4, authority.ServerArgs()...)
	f.join(nodes, 2)
	nodes[0].expect("+OK", "SET", low, "kept")
	beginMove(nodes[0], nodes[2])
	endMove(nodes[0], nodes[2])
	nodes[2].expect(":1", "WAIT", "1", "0")
	nodes[2].kill()
	nodes[3].await(`"kept"`, "GET", low)

	// It trusts the cluster, but has no certificate that the cluster trusts.
	stranger := f.add(append(testbed.NewAuthority(t).ServerArgs(), "--tls-ca-cert-file", authority.CertFile)...)
	anyServer := f.tls.Clone()
	anyServer.InsecureSkipVerify = true
	nc, err := tls.Dial("tcp", stranger.addr(), anyServer)
	if err != nil {
		t.Fatal(err)
	}
	testbed.NewClient(t, nc).Expect("-ERR Can't meet …", "CLUSTER", "MEET", nodes[0].ip, port)
	nodes[0].expect("…cluster_known_nodes:4…", "CLUSTER", "INFO")
}
