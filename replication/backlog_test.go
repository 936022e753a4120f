package replication

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func contents(b *backlog) (data []byte) {
	for at := b.start; at < b.end; at = b.start + int64(len(data)) {
		data = append(data, b.from(at, b.end)...)
	}
	return data
}

func TestTheBacklogKeepsAllThatFollowsATrim(t *testing.T) {
	t.Parallel()
	const seed, start = 1, 77
	t.Logf("seed %d", seed)
	source := rand.NewChaCha8([32]byte{seed})
	rng := rand.New(source)
	b := &backlog{start: start, end: start}
	all := make([]byte, start)
	for range 100 {
		data := make([]byte, []int{1, blockSize - 1, blockSize, rng.IntN(3 * blockSize)}[rng.IntN(4)])
		_, _ = source.Read(data) // it never fails
		b.add(data)
		all = append(all, data...)
		keep := b.start + rng.Int64N(b.end-b.start+1)
		b.trim(keep)
		if b.start > keep || b.start < keep-blockSize || !bytes.Equal(contents(b), all[b.start:]) {
			t.Fatalf("after a trim to %d of %d it has %d to %d, or other bytes", keep, len(all), b.start, b.end)
		}
	}
}

func TestAReplicaResumesOnlyWithinItsEraAndTheBacklog(t *testing.T) {
	t.Parallel()
	n := &Node{
		position: position{id: "now", offset: 300},
		backlog:  &backlog{start: 50, end: 300},
		history:  history{Earlier: []earlierID{{"before", 200}, {"long ago", 100}}},
	}
	for id, end := range map[string]int64{"now": 300, "before": 200, "long ago": 100, "never": 0} {
		for offset := range int64(400) {
			if want := 50 <= offset && offset <= end; n.canResumeLocked(id, offset) != want {
				t.Errorf("from %q at %d: want %v", id, offset, want)
			}
		}
	}
}
