package dataset

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/scripting"
	"github.com/moonsett/moonsett/txn"
)

// Staged is the contents of an RDB file, ready to replace the data. No client
// sees it before then, and a restart forgets it.
type Staged struct {
	// Aux holds the file's aux fields, but for the scripts.
	Aux map[string]string
	// Keys counts the keys that were kept, and Expired those that were not.
	Keys, Expired int64

	keys     *keyspace.Staging
	programs *scripting.Staging
}

// Stage reads the RDB file that r starts with. If r is a *bufio.Reader, whatever
// follows the file is left in it. progress, unless nil, is told after each record
// how much has been read. The result must be installed or discarded.
func (d Data) Stage(r io.Reader, progress func(keys, bytes int64)) (*Staged, error) {
	s := &Staged{Aux: map[string]string{}, keys: d.Keyspace.NewStaging(d.Store), programs: d.Scripts.NewStaging()}
	in, expiredBefore := rdb.NewReader(r), time.Now().UnixMilli()
	if d.KeepExpired {
		expiredBefore = 0
	}
	var err error
	for err == nil {
		var record rdb.Record
		if record, err = in.Next(); err == nil {
			err = s.add(record, expiredBefore)
		}
		if progress != nil {
			progress(s.Keys+s.Expired, in.Offset())
		}
	}
	if errors.Is(err, io.EOF) {
		err = s.keys.Finish()
	}
	if err != nil {
		s.Discard()
		return nil, err
	}
	return s, nil
}

func (s *Staged) add(record rdb.Record, expiredBefore int64) error {
	switch r := record.(type) {
	case rdb.Key:
		if r.ExpireAt != 0 && r.ExpireAt < expiredBefore {
			s.Expired++
			return nil
		}
		s.Keys++
		return s.keys.Add(r)
	case rdb.Function:
		if err := s.programs.AddLibrary(r.Source); err != nil {
			return fmt.Errorf("function library %.64q: %w", r.Source, err)
		}
	case rdb.Aux:
		if taken, err := s.programs.AddAux(r); err != nil {
			return fmt.Errorf("script %.64q: %w", r.Value, err)
		} else if !taken {
			s.Aux[r.Name] = r.Value
		}
	}
	return nil
}

// Install replaces all keys, functions and scripts in the commit of tx, which
// holds every slot. If tx is undone, the data is still staged.
func (s *Staged) Install(tx *txn.Tx) error {
	if err := tx.Install(s.keys); err != nil {
		return err
	}
	if ceiling, ok := s.Aux[sequenceField]; ok {
		if err := tx.RaiseSequence(ceiling); err != nil {
			return err
		}
	}
	markUsed(tx.Outside(func() {}))
	return s.programs.Install(tx)
}

// Discard drops the staged data, unless it has been installed. It must come
// before the store is closed.
func (s *Staged) Discard() { s.keys.Discard() }
