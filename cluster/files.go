package cluster

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/safefile"
)

// saveLoop saves each topology that lasts for more than a moment, and retries after a failure. The
// record on disk is out of date meanwhile, which is allowed.
func (g *group) saveLoop() {
	const moment = 200 * time.Millisecond
	var written uint64
	for wakeup.Sleep(g.ctx, moment, nil) {
		v := g.view()
		if v.Version == written {
			wakeup.Sleep(g.ctx, time.Minute, v.changed)
			continue
		}
		err := g.n.saveFiles(v)
		g.n.logFailure("write down the topology", err)
		if err == nil {
			written = v.Version
		}
	}
}

// saveFiles writes a view to the member's record, and in a cluster to cluster-config-file.
func (n *Node) saveFiles(v *view) error {
	if err := n.dir.Save(v.self.ID, v.Topology); err != nil || v.Sentinel {
		return err
	}
	cfg := n.host.Settings()
	return safefile.Write(cfg.Path(cfg.ClusterConfigFile), func(w io.Writer) error {
		_, err := fmt.Fprintf(w, "%s%svars currentEpoch %d voters %s\n",
			nodesFileHeading, n.describeNodes(v), v.Epoch, strings.Join(v.Voters, ","))
		return err
	})
}

const nodesFileHeading = "# Moonsett writes this file for people to read. To edit it has no effect.\n"

// checkNodesFile fails if writing cluster-config-file would destroy one of Redis's.
func (n *Node) checkNodesFile() error {
	cfg := n.host.Settings()
	path := cfg.Path(cfg.ClusterConfigFile)
	if text, _ := os.ReadFile(path); cfg.ClusterEnabled && len(text) > 0 && !bytes.HasPrefix(text, []byte(nodesFileHeading)) {
		return fmt.Errorf("cluster-config-file %s is not Moonsett's, which cannot join a cluster of Redis; move it away", path)
	}
	return nil
}
