package replication

import (
	"crypto/rand"
	"encoding/hex"
	"slices"
)

// noDB is the database of a stream that has yet to select one.
const noDB = -1

// A position is a point in a stream.
type position struct {
	id     string
	offset int64 // the bytes so far
	db     int
	// lastWhole is where the last script that was sent whole ends. A real Redis
	// cannot be given anything before that.
	lastWhole int64
}

// A history is where a node's data has come from. It is stored as JSON.
type history struct {
	// Birth is chosen at a node's first start, and passes to its replicas with the
	// data. Seeded is set once the node has been given data from elsewhere. Together
	// they tell a replica that its primary has come back with nothing.
	Birth  string `json:"birth"`
	Seeded bool   `json:"seeded"`
	// Primary is the address of the primary that a replica last got data from.
	Primary      string `json:"primary,omitempty"`
	PrimaryBirth string `json:"primaryBirth,omitempty"`
	// Earlier holds the ids that the stream had before, the latest first.
	Earlier []era `json:"earlier,omitempty"`
}

// An era is an id that the stream had up to an offset.
type era struct {
	ID  string `json:"id"`
	End int64  `json:"end"`
}

// maxEras is how many restarts and promotions a replica may sleep through.
const maxEras = 16

const idLength = 40

// NewID returns a random id of the kind that Redis gives to runs and streams.
func NewID() string {
	var id [idLength / 2]byte
	_, _ = rand.Read(id[:]) // it never fails
	return hex.EncodeToString(id[:])
}

// renameLocked goes on with the stream under another id. Replicas learn it as
// they reconnect.
func (n *Node) renameLocked(id string) {
	earlier := slices.Insert(n.history.Earlier, 0, era{n.position.id, n.position.offset})
	n.history.Earlier, n.position.id = earlier[:min(len(earlier), maxEras)], id
	n.dropFeedsLocked()
}

// restartStreamLocked begins a stream that has nothing to do with any before it.
func (n *Node) restartStreamLocked(p position) {
	n.dropFeedsLocked()
	n.position, n.history.Earlier = p, nil
	n.backlog = &backlog{start: p.offset, end: p.offset}
	n.synced = -1
	n.lastWrite = p.offset
	n.askedAcks = -1
}

// canResumeLocked reports whether a replica that has a stream up to offset has
// nothing but what this node has, and lacks nothing that the backlog does.
func (n *Node) canResumeLocked(id string, offset int64) bool {
	if n.backlog == nil || offset < n.backlog.start || offset > n.position.offset {
		return false
	}
	return id == n.position.id || slices.ContainsFunc(n.history.Earlier, func(e era) bool { return e.ID == id && offset <= e.End })
}
