package cluster

import (
	"bytes"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/txn"
)

// In a cluster the topology says which Lua plugins there are. Each primary makes its own
// agree, and its replicas get them as they get its data. A plugin that the topology has
// never heard of, such as one from plugin-load, is left alone.

// SharePlugin loads a Lua plugin on every node, or unloads it if there is no source. The
// caller has checked the source, and its tx is that of a primary.
func (n *Node) SharePlugin(tx *txn.Tx, name, source string) error {
	t := n.term.Load()
	if t == nil {
		return n.notServingError(n.view.Load())
	}
	t.plugins.Lock()
	defer t.plugins.Unlock()
	if err := n.propose(t.ctx, topology.SetPlugin{Name: name, Source: []byte(source)}); err != nil {
		return err
	}
	return t.setPluginLocked(tx, name, n.view.Load().Plugins[name])
}

func (t *primaryTerm) setPluginLocked(tx *txn.Tx, name string, source []byte) error {
	delete(t.loaded, name)
	err := t.n.host.SetPlugin(tx, name, string(source))
	if err == nil {
		t.loaded[name] = source
	}
	return err
}

func (t *primaryTerm) pluginLoop() {
	for version := uint64(0); t.ctx.Err() == nil; {
		v, current := t.view()
		if current && v.Version != version && t.loadPlugins() {
			version = v.Version
		}
		wakeup.Sleep(t.ctx, time.Second, v.changed)
	}
}

func (t *primaryTerm) loadPlugins() (ok bool) {
	if len(t.n.view.Load().Plugins) == 0 {
		return true
	}
	// The lock of any one slot keeps the role from changing.
	tx := t.n.txns.NewTx()
	tx.DeclareSlot(0)
	return tx.Run(func() error {
		t.plugins.Lock()
		defer t.plugins.Unlock()
		v, current := t.view()
		if !current {
			return nil
		}
		for name, source := range v.Plugins {
			if loaded, ok := t.loaded[name]; !ok || !bytes.Equal(loaded, source) {
				t.n.logFailure("load the cluster's plugin "+name, t.setPluginLocked(tx, name, source))
			}
		}
		return nil
	}) == nil
}
