package cluster

import (
	"slices"
	"sync"
	"time"
)

// An incarnation is one run of a node's process, named by its boot id.
type incarnation struct{ node, boot string }

// sightings holds when the last few incarnations of each member were seen to be alive. Only a handshake
// shows that, since anything else may have been sent long before it arrives. It is safe for concurrent use.
type sightings struct {
	mu     sync.Mutex
	byNode map[string][]sighting
}

type sighting struct {
	boot string
	// It had started by first, and was still running after last.
	first, last time.Time
	// crowded is set if another incarnation had yet to hang up at first.
	crowded bool
}

// note records a handshake that began at a time, and has just ended.
func (s *sightings) note(who incarnation, began time.Time, crowded bool) {
	const kept = 4
	s.mu.Lock()
	defer s.mu.Unlock()
	seen, all := sighting{boot: who.boot, first: time.Now(), crowded: crowded}, s.byNode[who.node]
	if i := indexOfBoot(all, who.boot); i >= 0 {
		seen = all[i]
		all = slices.Delete(all, i, i+1)
	}
	if began.After(seen.last) {
		seen.last = began
	}
	if s.byNode == nil {
		s.byNode = map[string][]sighting{}
	}
	s.byNode[who.node] = append(all[max(len(all)+1-kept, 0):], seen)
}

// of returns the zero value for an incarnation that has not been seen.
func (s *sightings) of(who incarnation) sighting {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := s.byNode[who.node]
	if i := indexOfBoot(all, who.boot); i >= 0 {
		return all[i]
	}
	return sighting{}
}

func indexOfBoot(all []sighting, boot string) int {
	return slices.IndexFunc(all, func(s sighting) bool { return s.boot == boot })
}

// ranBeside reports whether the incarnation was still running when another had started.
func (s sighting) ranBeside(other sighting) bool {
	return other.boot != "" && s.last.After(other.first)
}
