package keyspace

import (
	"fmt"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/internal/store"
)

// Load reads the keyspace from st. Its Editors then make rows for st.
func Load(st *store.Store, databases int) (*Keyspace, error) {
	snapshot, err := st.Snapshot()
	if err != nil {
		return nil, err
	}
	defer snapshot.Close()

	ks := New(databases)
	ks.newBucket = st.NewBucket
	err = eachDatabaseRow(snapshot, func(index int, g store.Bucket) error { return ks.loadDatabase(snapshot, index, g) })
	if err != nil {
		return nil, err
	}

	var changes store.Changes
	err = snapshot.Scan(store.Staged, func(row store.Row) error {
		dropStaged(&changes, row.Owns)
		return nil
	})
	if err != nil {
		return nil, err
	}
	for index, d := range ks.dbs {
		if d.bucket == 0 {
			d.bucket = st.NewBucket()
			putDatabaseRow(&changes, index, d)
		}
	}
	if changes.Len() == 0 {
		return ks, nil
	}
	seq, _ := st.Append(&changes)
	return ks, st.WaitSynced(seq)
}

// loadDatabase fills a database in two steps, each on all cores. The rows come in the order of their
// names, and so jump from slot to slot. To add each to its table at once would take a lock, and
// several cache misses. So the first step only sorts them by block, and the second fills one block
// at a time.
func (ks *Keyspace) loadDatabase(snapshot *store.Snapshot, index int, g store.Bucket) error {
	if index >= len(ks.dbs) {
		return snapshot.Scan(g, func(store.Row) error {
			return fmt.Errorf("database %d holds keys, but databases is set to %d", index, len(ks.dbs))
		})
	}
	d := ks.dbs[index]
	d.bucket = g
	parts := snapshot.Split(g)
	if len(parts) == 0 {
		return nil
	}
	loaded := make([]loadedKeys, min(runtime.GOMAXPROCS(0), len(parts)))
	err := inParallel(len(loaded), len(parts), func(worker, part int) error {
		return loaded[worker].read(snapshot, parts[part])
	})
	if err != nil {
		return fmt.Errorf("database %d: %w", index, err)
	}
	return inParallel(len(loaded), len(d.blocks), func(_, block int) error {
		ks.fillBlock(d, block, loaded)
		return nil
	})
}

// inParallel shares some jobs among some workers. It starts no more once one has failed.
func inParallel(workers, jobs int, do func(worker, job int) error) error {
	var all errgroup.Group
	var taken atomic.Int64
	for worker := range workers {
		all.Go(func() error {
			for job := int(taken.Add(1)); job <= jobs; job = int(taken.Add(1)) {
				if err := do(worker, job-1); err != nil {
					taken.Store(int64(jobs))
					return err
				}
			}
			return nil
		})
	}
	return all.Wait()
}

// loadedKeys are those that one worker has read, by block.
type loadedKeys [slot.Count / slotsPerBlock][]loadedKey

type loadedKey struct {
	held *record
	hash uint32
	slot slot.Slot
}

func (l *loadedKeys) read(snapshot *store.Snapshot, part store.Part) error {
	unused := newUsage(time.Now().UnixMilli())
	return snapshot.ScanPart(part, func(row store.Row) error {
		held, err := loadRecord(snapshot, row)
		if err != nil {
			return fmt.Errorf("key %.64q: %w", row.Name, err)
		}
		held.setUsage(unused)
		s := slot.Of(row.Name)
		l[s/slotsPerBlock] = append(l[s/slotsPerBlock], loadedKey{held, hashOf(row.Name), s})
		return nil
	})
}

// fillBlock moves the loaded keys of a block to its tables.
func (ks *Keyspace) fillBlock(d *database, block int, loaded []loadedKeys) {
	var counts [slotsPerBlock]int
	for i := range loaded {
		for _, k := range loaded[i][block] {
			counts[k.slot%slotsPerBlock]++
		}
	}
	for i := range loaded {
		for _, k := range loaded[i][block] {
			d.makeKeysOf(k.slot).keys.reserve(counts[k.slot%slotsPerBlock])
			ks.replace(location{d, k.held.key(), k.hash, k.slot}, k.held)
		}
		loaded[i][block] = nil
	}
	added := totalsDelta{db: d}
	for i, count := range counts {
		if count > 0 {
			added.add(slot.Slot(block*slotsPerBlock + i))
		}
	}
	added.publish()
}
