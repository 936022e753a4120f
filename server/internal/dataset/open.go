package dataset

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
)

// progressInterval is how often a load says how far it is.
const progressInterval = time.Second

// Open loads what store-dir holds, or starts empty if there is to be no disk. Scripts must be
// set. Close must follow, even after a failure.
func (d *Data) Open(cfg *config.Config, log *slog.Logger) (err error) {
	if cfg.Diskless() {
		d.Keyspace = keyspace.New(cfg.Databases)
		d.Txns = txn.NewManager(d.Keyspace, nil)
		return nil
	}
	dir := cfg.Path(cfg.StoreDir)
	start := time.Now()
	if d.Store, err = store.Open(dir, log); err == nil {
		err = d.load(cfg, log)
	}
	switch {
	case errors.Is(err, store.ErrLocked):
		return fmt.Errorf("store-dir %s: %w; stop that one, or give this one another store-dir", dir, err)
	case errors.Is(err, store.ErrNoRoom):
		return fmt.Errorf("store-dir %s: %w; nothing is lost: free some space, and start again", dir, err)
	case err != nil:
		return fmt.Errorf("store-dir %s: %w", dir, err)
	}
	log.Info("loaded", "store-dir", dir, "keys", d.Totals().Keys, "took", time.Since(start))
	return nil
}

func (d *Data) load(cfg *config.Config, log *slog.Logger) (err error) {
	d.Store.SetReserve(cfg.DiskReserve)
	if !cfg.JournalDirectIO {
		d.Store.UseBufferedWrites()
	}
	defer d.reportLoading(log)()
	if d.Keyspace, err = keyspace.Load(d.Store, cfg.Databases); err != nil {
		return err
	}
	snapshot, err := d.Store.Snapshot()
	if err != nil {
		return err
	}
	defer snapshot.Close()
	d.Txns = txn.NewManager(d.Keyspace, d.Store)
	return errors.Join(d.Txns.LoadSequence(snapshot), d.Scripts.Load(snapshot))
}

// reportLoading logs how many of the rows have been read, until stop is called.
func (d *Data) reportLoading(log *slog.Logger) (stop func()) {
	items := d.Store.Items()
	ticker := time.NewTicker(progressInterval)
	stopped := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				rows := d.Store.Stats().RowsRead
				log.Info("reading the store", "rows", rows, "percent", 100*rows/max(items, rows+1))
			case <-stopped:
				return
			}
		}
	})
	return func() {
		close(stopped)
		running.Wait()
	}
}

// Close closes the store, if there is one.
func (d *Data) Close() error {
	if d.Store == nil {
		return nil
	}
	if err := d.Store.Close(); err != nil {
		return fmt.Errorf("store-dir: %w", err)
	}
	return nil
}

// Sync waits until all that has been committed is on disk, if there is one.
func (d *Data) Sync() error {
	if d.Store == nil {
		return nil
	}
	return d.Store.WaitSynced(d.Store.Latest())
}

// Totals adds up all databases.
func (d *Data) Totals() (sum keyspace.Totals) {
	for db := range d.Keyspace.Databases() {
		t := d.Keyspace.Totals(db)
		sum.Keys += t.Keys
		sum.Volatile += t.Volatile
		sum.Bytes += t.Bytes
	}
	return sum
}
