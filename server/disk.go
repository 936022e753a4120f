package server

import (
	"errors"
	"io"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn/command"
)

// Clients and monitors know this code as Redis's for a disk that takes no writes.
var (
	errDiskLow     = errors.New("MISCONF the disk is nearly full, so commands that add data are refused. Delete keys, or free space for store-dir")
	errDiskFull    = errors.New("MISCONF the disk is full, so all writes are refused. Free space for store-dir")
	errDiskTooLong = errors.New("MISCONF the disk has too little room for a write of this size")
)

// A diskGuard is what the server last made of the settings and the free space. It belongs to upkeep.
type diskGuard struct {
	reserve   int64
	exhausted bool
}

func (s *Server) watchDisk() {
	if s.store == nil {
		return
	}
	s.store.SetDataSize(s.dataTotals().Bytes)
	if reserve := s.config.Load().DiskReserve; reserve != s.disk.reserve {
		s.disk.reserve = reserve
		s.store.SetReserve(reserve)
	}
	// Reads must not have to wait for the deletion of what has expired.
	if exhausted := s.diskRoom() == store.Exhausted; exhausted != s.disk.exhausted {
		s.disk.exhausted = exhausted
		s.updateExpiry()
	}
}

// admitDisk refuses a request that the disk has no room for.
//
// A script is judged by the commands that it calls, so one that only deletes can
// run. If one of them is refused, the whole transaction is undone.
func (s *Server) admitDisk(c *conn, call *command.Call) error {
	if s.store == nil || call.Source == command.FromMulti {
		return nil
	}
	var d demand
	if c.multi != nil && call.Command.Name == "exec" {
		d = demandOf(c.multi.queue)
	} else {
		d.add(call)
	}
	err := s.admitDemand(d)
	if err != nil && call.Source == command.FromScript {
		call.Tx.Abort(err)
	}
	return err
}

// diskHasRoom reports whether a replica can take the next part of the stream.
func (s *Server) diskHasRoom(calls []command.Call) bool {
	d := demandOf(calls)
	for i := range calls {
		// What a script will write is not known, and cannot be refused later.
		if calls[i].Command.FlagsOf != nil {
			d.growth++
		}
	}
	return s.store == nil || s.admitDemand(d) == nil
}

// outgrowsDisk reports whether a request that has run must be undone, because it has
// made far more than its arguments, as SETRANGE or a script can. Without room for
// growth, it can only have deleted.
func (c *conn) outgrowsDisk(size int64) bool {
	const large = 1 << 20
	s := c.srv
	if size < large || s.store == nil || s.diskRoom() != store.Ample {
		return false
	}
	return c.flagsOf(&c.call)&(command.DenyOOM|command.MayReplicate) != 0 && !s.store.Fits(size)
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
	// A script that comes as text is stored, whatever it does.
	name := call.Command.Name
	d.writes = d.writes || call.Command.Is(command.Write) || name == "eval" || name == "eval_ro" || name == "script|load"
	if call.Command.Is(command.DenyOOM) {
		for _, arg := range call.Args {
			d.growth += rowOverhead + int64(len(arg))
		}
	}
}

func (s *Server) admitDemand(d demand) error {
	switch {
	case d.growth > 0 && !s.store.Admit(d.growth):
		return s.diskRefusal()
	case d.writes && s.diskRoom() == store.Exhausted:
		return errDiskFull
	}
	return nil
}

func (s *Server) diskRefusal() error {
	switch s.diskRoom() {
	case store.Low:
		return errDiskLow
	case store.Exhausted:
		return errDiskFull
	}
	return errDiskTooLong
}

func (s *Server) diskRoom() store.Room {
	if s.store == nil {
		return store.Ample
	}
	return s.store.Room()
}

// guardDisk makes w, a file in dir, leave the store its room.
func (s *Server) guardDisk(w io.Writer, dir string) io.Writer {
	if s.store == nil {
		return w
	}
	return s.store.Guard(w, dir)
}

func (s *Server) diskInfo(t *infoText) {
	if s.store == nil {
		return
	}
	stats := s.store.Stats()
	t.add("disk_writes_refused", [...]string{store.Ample: "none", store.Low: "growth", store.Exhausted: "all"}[stats.Room])
	t.add("disk_used", stats.DiskUsed)
	t.add("disk_free", stats.DiskFree)
	t.add("disk_reserve", stats.DiskReserve)
}
