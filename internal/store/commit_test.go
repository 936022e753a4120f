package store

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// A heldDisk is a committer each of whose writes lasts until the test ends it.
// It must be made in a synctest bubble.
type heldDisk struct {
	*committer
	results chan error
	written []string
	stop    func()
}

func newHeldDisk(t *testing.T, policy Policy) *heldDisk {
	t.Helper()
	d := &heldDisk{results: make(chan error)}
	d.committer = newCommitter(0, new(buffers), func(e entry) error {
		err := <-d.results
		d.written = append(d.written, string(slices.Concat(e.changes...)))
		return err
	})
	d.policy.Store(int32(policy))
	d.stop = start(func(ctx context.Context) { d.loop(ctx.Done()) })
	t.Cleanup(func() {
		close(d.results)
		d.stop()
	})
	return d
}

// commit appends changes, and returns a channel that gets the outcome once a
// reply may be sent. Like a transaction, it waits when the disk is behind.
func (d *heldDisk) commit(changes string) <-chan error {
	seq, behind := d.append([]byte(changes))
	reply := make(chan error, 1)
	go func() {
		if behind {
			_ = d.waitSynced(seq) // waitSafe reports a failure
		}
		reply <- d.waitSafe(seq)
	}()
	synctest.Wait()
	return reply
}

func (d *heldDisk) endWrite(err error) {
	d.results <- err
	synctest.Wait()
}

var errWaiting = errors.New("the reply is waiting")

func expectReply(t *testing.T, reply <-chan error, want error) {
	t.Helper()
	got := errWaiting
	select {
	case got = <-reply:
	default:
	}
	if !errors.Is(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestReplyWaitsForItsOwnBatch(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		d := newHeldDisk(t, Always)
		a, b, c := d.commit("a"), d.commit("b"), d.commit("c")
		time.Sleep(time.Hour)
		expectReply(t, a, errWaiting)
		d.endWrite(nil)
		expectReply(t, a, nil)
		expectReply(t, b, errWaiting)
		d.endWrite(nil)
		expectReply(t, b, nil)
		expectReply(t, c, nil)
		if want := []string{"a", "bc"}; !slices.Equal(d.written, want) {
			t.Errorf("wrote %q, want %q", d.written, want)
		}
	})
}

func TestEverySecRunsAtMostASecondAhead(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		d := newHeldDisk(t, EverySec)
		expectReply(t, d.commit("a"), nil)
		time.Sleep(time.Second)
		expectReply(t, d.commit("b"), nil)
		time.Sleep(time.Millisecond)
		late := d.commit("c")
		d.endWrite(nil)
		expectReply(t, late, errWaiting)
		d.endWrite(nil)
		expectReply(t, late, nil)
	})
}

func TestNoWaitsOnlyForAFullBatch(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		d := newHeldDisk(t, No)
		expectReply(t, d.commit("a"), nil)
		time.Sleep(time.Hour)
		expectReply(t, d.commit(string(make([]byte, d.buffers.batchSize()))), nil)
		over := d.commit("b")
		d.endWrite(nil)
		expectReply(t, over, errWaiting)
		d.endWrite(nil)
		expectReply(t, over, nil)
	})
}

func TestStopWritesWhatNobodyWaitedFor(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		d := newHeldDisk(t, No)
		d.append([]byte("a"))
		go func() { d.results <- nil }()
		d.stop()
		d.stop = func() {}
		if !slices.Equal(d.written, []string{"a"}) {
			t.Errorf("wrote %q", d.written)
		}
	})
}

func TestNothingIsAcknowledgedAfterAFailedWrite(t *testing.T) {
	t.Parallel()
	errDisk := errors.New("input/output error")
	for name, policy := range map[string]Policy{"always": Always, "everysec": EverySec, "no": No} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				d := newHeldDisk(t, policy)
				synced, _ := d.append([]byte("synced"))
				d.endWrite(nil)
				failing, _ := d.append([]byte("failing"))
				time.Sleep(2 * idleDelay)
				queued, _ := d.append([]byte("queued"))
				waiters := make(chan error, 2)
				go func() { waiters <- d.waitSynced(failing) }()
				go func() { waiters <- d.waitSynced(queued) }()
				d.endWrite(errDisk)

				expectReply(t, waiters, errDisk)
				expectReply(t, waiters, errDisk)
				expectReply(t, d.commit("later"), errDisk)
				for _, seq := range []Seq{failing, queued, d.latest()} {
					if err := d.waitSafe(seq); !errors.Is(err, errDisk) {
						t.Errorf("batch %d: got %v", seq, err)
					}
				}
				check(t, d.waitSafe(synced))
				time.Sleep(time.Hour)
				select {
				case d.results <- nil:
					t.Error("the committer wrote again")
				default:
				}
			})
		})
	}
}

// writeOnSlowDisk has so many clients commit for a second, each after its last reply and a
// little work, on a disk that syncs 200 times a second.
func writeOnSlowDisk(t *testing.T, clients int) (commits, syncs int64) {
	t.Helper()
	c := newCommitter(0, new(buffers), func(entry) error {
		time.Sleep(5 * time.Millisecond)
		return nil
	})
	defer start(func(ctx context.Context) { c.loop(ctx.Done()) })()
	var all sync.WaitGroup
	for client := range clients {
		all.Go(func() {
			for began := time.Now(); time.Since(began) < time.Second; {
				time.Sleep(time.Duration(client) * time.Microsecond)
				seq, _ := c.append([]byte("a"))
				if err := c.waitSafe(seq); err != nil {
					t.Error(err)
				}
			}
		})
	}
	all.Wait()
	return c.commits.Load(), int64(c.latest())
}

func TestACrowdSharesTheSyncsOfASlowDisk(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		// Two buckets that took turns would have 25 in each.
		if commits, syncs := writeOnSlowDisk(t, 50); commits < 40*syncs {
			t.Errorf("%d commits of 50 clients took %d syncs", commits, syncs)
		}
	})
}

func TestALoneClientWaitsForNoCrowd(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		if commits, _ := writeOnSlowDisk(t, 1); commits != 200 {
			t.Errorf("it made %d commits, want 200", commits)
		}
	})
}
