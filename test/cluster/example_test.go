//go:build long

package cluster_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestTheExampleStartsALocalCluster(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	program := filepath.Join(t.TempDir(), "cluster")
	f.mustRun("go", "build", "-o", program, "../../examples/cluster")
	first := fmt.Sprint(8000 + 6*network)
	p, err := testbed.Spawn(t.TempDir(), program, "-port", first)
	if err != nil {
		t.Fatal(err)
	}
	defer p.Kill()
	if err := p.AwaitLog("the cluster is ready"); err != nil {
		t.Fatal(err)
	}
	expectText(t, f.mustRun("redis-cli", "-c", "-p", first, "INCR", high), "1")
	expectText(t, f.manage("check", "127.0.0.1:"+first), "1 keys in 3 masters", "1 additional replica(s)")
	p.Signal(os.Interrupt)
	if status, err := p.Wait(); err != nil || status != 0 {
		t.Errorf("it ends with status %d, %v:\n%s", status, err, p.Log())
	}
}
