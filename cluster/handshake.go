package cluster

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// A handshake is how two members prove themselves to each other, with no password:
//
//	MOONSETT CHALLENGE challenge    answered with the callee's own
//	MOONSETT PROVE proof            likewise
//
// A proof covers both challenges, so it is of no use on another connection. It is made twice:
// with the node's own key, and with the group's key as the other side knows it.
//
// The node's key decides wherever the verifier knows it, so members that were away still
// know each other after the group's key has changed. The group's key is for one that the
// verifier has not heard of yet. It changes with each removal, so a former member has neither.
type handshake struct {
	g *group
	// These are as they were sent, so that a later release may add fields.
	ours, theirs string
	peer         challenge
	calling      bool
	began        time.Time
}

type challenge struct {
	Node, Nonce string
	// KeyID tells which of the group's keys the node has.
	KeyID string
	// Shard is that of the member which the caller looks for, if any.
	Shard string `json:",omitempty"`
}

// A claim is what a node says of itself in a proof.
type claim struct {
	Kind, Boot, Address string
	Generation, Version uint64
	// Forgotten is the callee's word that the caller is no member at its Version.
	Forgotten bool `json:",omitempty"`
	// Original is the callee's word that another incarnation of the caller is the leader, at this address.
	Original string `json:",omitempty"`
}

type proof struct{ Claim, Signature, MAC []byte }

var (
	errNotMember = errors.New("ERR This is not that node of that group")
	errForgotten = errors.New("ERR This node has been forgotten; CLUSTER RESET makes it a cluster of its own")
)

// newHandshake begins this node's side of a handshake. callee is the member that it expects to reach, or "".
func (g *group) newHandshake(calling bool, callee string) *handshake {
	v := g.view()
	text, _ := json.Marshal(challenge{g.self, newID(), keyID(v.Key), v.Nodes[callee].Shard}) // strings always can be
	return &handshake{g: g, ours: string(text), calling: calling, began: time.Now()}
}

func keyID(key []byte) string { return fmt.Sprintf("%.8x", sign(key, []byte("id"))) }

func sign(key, message []byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write(message)
	return mac.Sum(nil)
}

func (h *handshake) readChallenge(theirs string) error {
	h.theirs = theirs
	if json.Unmarshal([]byte(theirs), &h.peer) != nil {
		return errNotMember
	}
	return nil
}

func (h *handshake) transcript(byCaller bool, prover, verifier string, claim []byte) []byte {
	return fmt.Appendf(nil, "moonsett member %q %t %q %q %q", h.g.origin.ID, byCaller, prover, verifier, claim)
}

// prove returns the node's proof, of a claim whose facts about itself it fills in.
func (h *handshake) prove(c claim) string {
	n, v := h.g.n, h.g.view()
	c.Boot, c.Address = n.bootID, n.profile(v).Address()
	c.Generation, c.Version = v.Generation, v.Version
	key := v.Key
	if i := slices.IndexFunc(v.OldKeys, func(old []byte) bool { return keyID(old) == h.peer.KeyID }); i >= 0 {
		key = v.OldKeys[i]
	}
	var p proof
	p.Claim, _ = json.Marshal(c) // strings and numbers always can be
	message := h.transcript(h.calling, h.ours, h.theirs, p.Claim)
	p.Signature, p.MAC = ed25519.Sign(n.dir.PrivateKey(), message), sign(key, message)
	text, _ := json.Marshal(p) // so can bytes
	return string(text)
}

// verify checks the peer's proof. It returns the peer's claim, and a test of whether the peer is still
// a member. It fails with errForgotten if the peer is not in t, and has no later topology.
func (h *handshake) verify(t *topology.Topology, text string) (c claim, valid validity, err error) {
	var p proof
	if json.Unmarshal([]byte(text), &p) != nil || json.Unmarshal(p.Claim, &c) != nil {
		return c, nil, errNotMember
	}
	id, message := h.peer.Node, h.transcript(!h.calling, h.theirs, h.ours, p.Claim)
	node, known := t.Nodes[id]
	switch {
	case !known && c.Version <= t.Version:
		return c, nil, errForgotten
	case len(node.PublicKey) == ed25519.PublicKeySize:
		if !ed25519.Verify(node.PublicKey, message, p.Signature) {
			return c, nil, errNotMember
		}
		return c, func(now *topology.Topology) bool { return now.Has(id) }, nil
	case !hmac.Equal(p.MAC, sign(t.Key, message)):
		return c, nil, errNotMember
	}
	return c, func(now *topology.Topology) bool {
		if key := now.Nodes[id].PublicKey; len(key) == ed25519.PublicKeySize {
			return ed25519.Verify(key, message, p.Signature)
		}
		return hmac.Equal(now.Key, t.Key) && (now.Has(id) || now.Version < c.Version)
	}, nil
}

// A validity reports whether a peer still counts as a member in a later topology.
type validity func(*topology.Topology) bool
