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
	// lastScriptEnd is where the last script that was sent whole ends. A real Redis
	// cannot be given anything before that.
	lastScriptEnd int64
}

// A history is where a node's data has come from. It is stored as JSON.
type history struct {
	// Origin identifies the data set. It is chosen at a node's first start, and passes to its
	// replicas with the data. Seeded is set once the node has been given data from elsewhere.
	// Together they tell a replica that its primary has come back with nothing.
	Origin string `json:"birth"`
	Seeded bool   `json:"seeded"`
	// Primary is the address of the primary that a replica last got data from.
	Primary       string `json:"primary,omitempty"`
	PrimaryOrigin string `json:"primaryBirth,omitempty"`
	// Earlier holds the ids that the stream had before, the latest first.
	Earlier []earlierID `json:"earlier,omitempty"`
}

// An earlierID is a replication id that the stream had up to an offset, like Redis's replid2.
type earlierID struct {
	ID  string `json:"id"`
	End int64  `json:"end"`
}

// maxEarlierIDs is how many restarts and promotions a replica may sleep through.
const maxEarlierIDs = 16

const idLength = 40

// NewID returns a random id of the kind that Redis gives to runs and streams.
func NewID() string {
	var id [idLength / 2]byte
	_, _ = rand.Read(id[:]) // it never fails
	return hex.EncodeToString(id[:])
}

// changeIDLocked goes on with the stream under another id. Replicas learn it as
// they reconnect.
func (n *Node) changeIDLocked(id string) {
	earlier := slices.Insert(n.history.Earlier, 0, earlierID{n.position.id, n.position.offset})
	n.history.Earlier, n.position.id = earlier[:min(len(earlier), maxEarlierIDs)], id
	n.dropReplicasLocked()
}

// restartStreamLocked begins a stream that has nothing to do with any before it.
func (n *Node) restartStreamLocked(p position) {
	n.dropReplicasLocked()
	n.position, n.history.Earlier = p, nil
	n.backlog = &backlog{start: p.offset, end: p.offset}
	n.synced = -1
	n.lastWrite = p.offset
	n.acksRequestedAt = -1
}

// canResumeLocked reports whether a replica that has a stream up to offset has
// nothing but what this node has, and lacks nothing that the backlog does.
func (n *Node) canResumeLocked(id string, offset int64) bool {
	if n.backlog == nil || offset < n.backlog.start || offset > n.position.offset {
		return false
	}
	return id == n.position.id || slices.ContainsFunc(n.history.Earlier, func(e earlierID) bool { return e.ID == id && offset <= e.End })
}
