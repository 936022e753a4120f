package server

import (
	"errors"
	"fmt"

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
	if s.store, err = store.Open(dir, s.log); errors.Is(err, store.ErrLocked) {
		return fmt.Errorf("store-dir %s: %w; stop that one, or give this one another store-dir", dir, err)
	}
	if err == nil {
		err = s.load(cfg)
	}
	if err != nil {
		return fmt.Errorf("store-dir %s: %w", dir, err)
	}
	return nil
}

func (s *Server) load(cfg *config.Config) (err error) {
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
