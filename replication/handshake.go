package replication

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/moonsett/moonsett/txn"
)

// Moonsett's own options of REPLCONF.
const (
	// Greeting is answered by GreetingReply. A real Redis refuses it.
	Greeting = "MOONSETT"
	// Dialect is the version of script replication, which goes with the greeting. It must change
	// whenever a script could get another answer from Lua or from a command, since scripts are sent
	// whole only to replicas of the same.
	Dialect = "1"
	// wantEffects says that a real Redis is further down the chain.
	wantEffects = "EFFECTS"
)

// maxOffset leaves any stream room to grow without overflow.
const maxOffset = 1 << 62

const keepsData = ", so this replica keeps its data; give REPLICAOF again to replace it, or REPLICAOF NO ONE to serve it"

var (
	errEmptyPrimary  = errors.New("the primary has come back without its data" + keepsData)
	errEmptySnapshot = errors.New("the primary has come back empty" + keepsData)
)

// readLine returns the next line, and skips the empty ones that are sent as keep-alives.
func (pc *primaryConn) readLine() (string, error) {
	for {
		line, err := pc.in.ReadSlice('\n')
		if err != nil {
			return "", err
		}
		if text := strings.TrimRight(string(line), "\r\n"); text != "" {
			return text, nil
		}
	}
}

// ask sends a command whose reply is one line.
func (pc *primaryConn) ask(args ...string) (string, error) {
	if err := pc.send(args...); err != nil {
		return "", err
	}
	return pc.readLine()
}

func (pc *primaryConn) logIn() error {
	if pc.prove != nil {
		ctx, cancel := context.WithTimeout(pc.ctx, pc.n.timeout())
		defer cancel()
		if proved, err := pc.prove(ctx, pc.nc); proved || err != nil {
			return err
		}
	}
	cfg := pc.n.host.Settings()
	if cfg.MasterAuth == "" {
		// Any member may become a replica, even one whose settings were written for a primary.
		if pc.member != "" && cfg.RequirePass != "" {
			_, err := pc.ask("AUTH", cfg.RequirePass) // a primary that refuses it may need none
			return err
		}
		return nil
	}
	auth := []string{"AUTH", cfg.MasterAuth}
	if cfg.MasterUser != "" {
		auth = []string{"AUTH", cfg.MasterUser, cfg.MasterAuth}
	}
	reply, err := pc.ask(auth...)
	if err == nil && reply[0] == '-' {
		// A primary that has renamed AUTH repeats the password.
		why, _, _ := strings.Cut(reply[1:], ", with args")
		return fmt.Errorf("the primary refuses masterauth: %s", why)
	}
	return err
}

func (pc *primaryConn) greet(port int) error {
	cfg := pc.n.host.Settings()
	if err := pc.logIn(); err != nil {
		return err
	}
	announce := []string{"REPLCONF", "listening-port", strconv.Itoa(cmp.Or(cfg.ReplicaAnnouncePort, port))}
	if cfg.ReplicaAnnounceIP != "" {
		announce = append(announce, "ip-address", cfg.ReplicaAnnounceIP)
	}
	// As one, these would be too long for a primary that wants a password to say so.
	announcements := [][]string{append(announce, "capa", "eof", "capa", "psync2")}
	if pc.member != "" {
		announcements = append(announcements, []string{"REPLCONF", MemberOption, pc.member, StreamOption, pc.stream})
	}
	for _, args := range announcements {
		if reply, err := pc.ask(args...); err != nil {
			return err
		} else if reply[0] == '-' {
			return fmt.Errorf("the primary answers REPLCONF with: %s", reply[1:])
		}
	}

	reply, err := pc.ask("REPLCONF", Greeting, Dialect)
	if err != nil {
		return err
	}
	_, err = fmt.Sscanf(reply, "+%s %t", &pc.origin, &pc.seeded)
	pc.moonsett = err == nil
	if !pc.moonsett {
		pc.origin = ""
		return nil
	}
	pc.n.mu.Lock()
	known := pc.n.history.PrimaryOrigin
	pc.n.mu.Unlock()
	if !pc.seeded && known != pc.origin {
		return pc.refuse(errEmptyPrimary)
	}
	return nil
}

// refuse keeps the replica's data from being replaced by an empty primary's, and returns why. It
// returns nil if there is no data, or an operator or a group has chosen the primary.
func (pc *primaryConn) refuse(why error) error {
	if pc.byOperator || pc.member != "" || !pc.n.host.HasKeys() {
		return nil
	}
	pc.refusal.Store(&why)
	return why
}

// synchronize asks for the stream, and loads a snapshot if it has to.
func (pc *primaryConn) synchronize() error {
	n := pc.n
	n.mu.Lock()
	have, request := n.position, []string{"PSYNC", "?", "-1"}
	if n.backlog != nil && !pc.diverged {
		request = []string{"PSYNC", have.id, strconv.FormatInt(have.offset+1, 10)}
	}
	n.mu.Unlock()
	if pc.takeover != nil {
		request = append(request, "FAILOVER")
	}
	reply, err := pc.ask(request...)
	if err != nil {
		return err
	}

	switch words := strings.Fields(reply + " ."); {
	case words[0] == "+CONTINUE" && request[1] != "?":
		pc.reportTakeover(nil)
		return pc.resume(words[1])
	case words[0] == "+FULLRESYNC" && len(words) == 4 && len(words[1]) == idLength:
		if offset, err := strconv.ParseInt(words[2], 10, 64); err == nil && offset >= 0 && offset <= maxOffset {
			pc.reportTakeover(nil)
			return pc.load(position{id: words[1], offset: offset}, words[1] != have.id)
		}
	}
	return fmt.Errorf("the primary answers PSYNC with: %.200s", reply)
}

// resume goes on with the stream, which may have a new id.
func (pc *primaryConn) resume(id string) error {
	n := pc.n
	n.mu.Lock()
	defer n.mu.Unlock()
	if err := pc.ctx.Err(); err != nil {
		return err
	}
	n.log.Info("resumed the primary's stream", "primary", pc.address, "offset", n.position.offset)
	if len(id) == idLength && id != n.position.id {
		n.changeIDLocked(id)
	}
	n.history.Primary, n.history.PrimaryOrigin = pc.address, pc.origin
	n.saveLocked()
	return nil
}

// load reads a snapshot, and only then lets it take the place of the data.
func (pc *primaryConn) load(at position, newStream bool) error {
	n, start := pc.n, time.Now()
	n.log.Info("loading a snapshot from the primary", "primary", pc.address)
	pc.loadedBytes.Store(0)
	pc.totalBytes.Store(-1)
	pc.state.Store(int32(syncing))
	staged, err := pc.stageSnapshot()
	if err != nil {
		return fmt.Errorf("load the snapshot: %w", err)
	}
	defer staged.Discard()
	if !pc.moonsett && newStream && staged.Keys == 0 {
		if err := pc.refuse(errEmptySnapshot); err != nil {
			return err
		}
	}
	if db, ok := staged.Aux[streamDBField]; ok {
		at.db, _ = strconv.Atoi(db) // Redis takes nonsense for zero too
	}
	if at.db >= n.host.Settings().Databases {
		return fmt.Errorf("the stream is in database %d, which this server does not have", at.db)
	}
	// A node that starts empty and copies an empty primary has not been seeded, or
	// its own replicas would give up their data for nothing.
	seeded := !pc.moonsett || pc.seeded || n.host.HasKeys()

	err = pc.withAllSlots(func(tx *txn.Tx) error {
		if err := pc.ctx.Err(); err != nil {
			return err
		}
		if err := staged.Install(tx); err != nil {
			return err
		}
		pc.atCommit = func() {
			n.restartStreamLocked(at)
			n.history.Origin, n.history.Seeded = cmp.Or(pc.origin, n.history.Origin), n.history.Seeded || seeded
			n.history.Primary, n.history.PrimaryOrigin = pc.address, pc.origin
			n.saved.stale = true
		}
		return nil
	})
	if err == nil {
		n.log.Info("loaded the snapshot", "keys", staged.Keys, "took", time.Since(start))
	}
	return err
}

// withAllSlots runs fn under all locks, however long a client's script holds one.
func (l *primaryLink) withAllSlots(fn func(*txn.Tx) error) error {
	for {
		ran := false
		l.tx.DeclareAll()
		err := l.tx.Run(func() error {
			ran = true
			return fn(l.tx)
		})
		if ran || l.ctx.Err() != nil {
			return err
		}
		time.Sleep(firstRetry)
	}
}

// stageSnapshot reads "$length" and so many bytes, or "$EOF:mark", an RDB and the mark.
func (pc *primaryConn) stageSnapshot() (*Staged, error) {
	header, err := pc.readLine()
	if err != nil {
		return nil, err
	}
	rdb := pc.in
	mark, marked := strings.CutPrefix(header, "$EOF:")
	if !marked {
		size, err := strconv.ParseInt(strings.TrimPrefix(header, "$"), 10, 64)
		if err != nil || header[0] != '$' {
			return nil, fmt.Errorf("the primary sent %.200q", header)
		}
		pc.totalBytes.Store(size)
		rdb, mark = bufio.NewReaderSize(io.LimitReader(pc.in, size), blockSize), ""
	}

	lastLogged := time.Now()
	staged, err := pc.n.host.Stage(rdb, func(keys, bytes int64) {
		pc.loadedBytes.Store(bytes)
		if time.Since(lastLogged) >= time.Second {
			lastLogged = time.Now()
			pc.n.log.Info("still loading the snapshot", "keys", keys, "bytes", bytes)
			// The primary may have sent it all, and be waiting for a sign of life.
			_, _ = pc.nc.Write([]byte("\n")) // a broken link shows in the reads
		}
	})
	if err != nil {
		return nil, err
	}
	if marked {
		rdb = bufio.NewReader(io.LimitReader(rdb, int64(len(mark))))
	}
	if rest, err := io.ReadAll(io.LimitReader(rdb, int64(len(mark))+1)); err != nil || string(rest) != mark {
		staged.Discard()
		return nil, cmp.Or(err, errors.New("it does not end where it should"))
	}
	return staged, nil
}
