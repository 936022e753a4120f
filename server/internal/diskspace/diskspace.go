// Package diskspace refuses the writes that the disk has no room for, before it is full.
package diskspace

import (
	"errors"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/server/internal/dataset"
	"github.com/moonsett/moonsett/txn/command"
)

// Clients and monitors know this code as Redis's for a disk that takes no writes.
var (
	errLow  = errors.New("MISCONF the disk is nearly full, so commands that add data are refused. Delete keys, or free space for store-dir")
	errFull = errors.New("MISCONF the disk is full, so all writes are refused. Free space for store-dir")
	// ErrTooLarge is for a write that does not fit, although smaller ones do.
	ErrTooLarge = errors.New("MISCONF the disk has too little room for a write of this size")
)

// A Guard watches the room on the store's disk. Without a store it refuses nothing. It is
// safe for concurrent use, except for Watch.
type Guard struct {
	data *dataset.Data
	// These are what Watch last saw.
	reserve   int64
	exhausted bool
}

// New returns a guard of data, which need not be open yet.
func New(data *dataset.Data, cfg *config.Config) *Guard {
	return &Guard{data: data, reserve: cfg.DiskReserve}
}

// Watch keeps the store's estimates up to date, and reports whether Exhausted has changed
// since the last call.
func (g *Guard) Watch(cfg *config.Config) (changed bool) {
	st := g.data.Store
	if st == nil {
		return false
	}
	st.SetDataSize(g.data.Totals().Bytes)
	if cfg.DiskReserve != g.reserve {
		g.reserve = cfg.DiskReserve
		st.SetReserve(g.reserve)
	}
	was := g.exhausted
	g.exhausted = g.Exhausted()
	return g.exhausted != was
}

// Exhausted reports whether all writes are refused, even deletions.
func (g *Guard) Exhausted() bool {
	return g.data.Store != nil && g.data.Store.Room() == store.Exhausted
}

// Admit returns why the disk has no room for a call, if so. A script is judged by the commands
// that it calls, so one that only deletes can run.
func (g *Guard) Admit(call *command.Call) error {
	var d demand
	d.add(call)
	return g.admit(d)
}

// AdmitAll returns why the disk has no room for the calls of a transaction, if so.
func (g *Guard) AdmitAll(calls []command.Call) error { return g.admit(demandOf(calls)) }

// HasRoomToReplay reports whether a replica can take the next part of its primary's stream.
func (g *Guard) HasRoomToReplay(calls []command.Call) bool {
	d := demandOf(calls)
	for i := range calls {
		// What a script will write is not known, and cannot be refused later.
		if calls[i].Command.FlagsOf != nil {
			d.growth++
		}
	}
	return g.admit(d) == nil
}

// LargeWrite is the least size that is worth a call of Outgrows.
const LargeWrite = 1 << 20

// Outgrows reports whether a request that has run has made more than fits, as SETRANGE or a
// script can from short arguments. Without room for growth, it can only have deleted.
func (g *Guard) Outgrows(size int64) bool {
	st := g.data.Store
	return st != nil && st.Room() == store.Ample && !st.Fits(size)
}

func (g *Guard) admit(d demand) error {
	switch st := g.data.Store; {
	case st == nil:
	case d.growth > 0 && !st.Admit(d.growth):
		return refusal(st.Room())
	case d.writes && st.Room() == store.Exhausted:
		return errFull
	}
	return nil
}

func refusal(room store.Room) error {
	switch room {
	case store.Low:
		return errLow
	case store.Exhausted:
		return errFull
	}
	return ErrTooLarge
}

// A demand is what some commands ask of the disk.
type demand struct {
	writes bool
	growth int64 // an estimate, in bytes
}

func demandOf(calls []command.Call) (d demand) {
	for i := range calls {
		d.add(&calls[i])
	}
	return d
}

func (d *demand) add(call *command.Call) {
	const rowOverhead = 32 // any argument may become a row
	d.writes = d.writes || call.Command.Is(command.Write|command.CachesScript)
	if call.Command.Is(command.DenyOOM) {
		for _, arg := range call.Args {
			d.growth += rowOverhead + int64(len(arg))
		}
	}
}
