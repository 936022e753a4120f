package server

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
)

func (s *Server) openData(cfg *config.Config) (err error) {
	if cfg.Diskless() {
		s.keyspace = keyspace.New(cfg.Databases)
		s.txns = txn.NewManager(s.keyspace, nil)
		return nil
	}
	dir := cfg.Path(cfg.StoreDir)
	if !store.VouchesForTail(dir) {
		if err := cluster.NoteLostTail(cfg); err != nil {
			return err
		}
	}
	start := time.Now()
	if s.store, err = store.Open(dir, s.log); err == nil {
		err = s.load(cfg)
	}
	switch {
	case errors.Is(err, store.ErrLocked):
		return fmt.Errorf("store-dir %s: %w; stop that one, or give this one another store-dir", dir, err)
	case errors.Is(err, store.ErrNoRoom):
		return fmt.Errorf("store-dir %s: %w; nothing is lost: free some space, and start again", dir, err)
	case err != nil:
		return fmt.Errorf("store-dir %s: %w", dir, err)
	}
	s.log.Info("loaded", "store-dir", dir, "keys", s.dataTotals().Keys, "took", time.Since(start))
	return nil
}

func (s *Server) load(cfg *config.Config) (err error) {
	s.disk.reserve = cfg.DiskReserve
	s.store.SetReserve(cfg.DiskReserve)
	defer s.reportLoading()()
	if s.keyspace, err = keyspace.Load(s.store, cfg.Databases); err != nil {
		return err
	}
	snapshot, err := s.store.Snapshot()
	if err != nil {
		return err
	}
	defer snapshot.Close()
	s.txns = txn.NewManager(s.keyspace, s.store)
	return errors.Join(s.txns.LoadSequence(snapshot), s.scripts.Load(snapshot))
}

// reportLoading logs how many of the rows have been read, until stop is called.
func (s *Server) reportLoading() (stop func()) {
	items := s.store.Items()
	ticker := time.NewTicker(loadReportInterval)
	stopped := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				rows := s.store.Stats().RowsRead
				s.log.Info("reading the store", "rows", rows, "percent", 100*rows/max(items, rows+1))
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
