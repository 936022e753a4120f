package cluster

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/moonsett/moonsett/internal/config"
)

func TestAnEmptyServerServesReadsOnlyIfNoMemberCallsIt(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		n := openNode(t, config.Default())
		first := n.CheckEmptyRead()
		time.Sleep(earlyReadWait - 1)
		last := n.CheckEmptyRead()
		if isSettled(t, first) || isSettled(t, last) {
			t.Error("a read is woken early")
		}
		time.Sleep(time.Nanosecond)
		synctest.Wait()
		if !isSettled(t, first) || !isSettled(t, last) {
			t.Error("a read is not woken")
		}
		expectReply(t, n.CheckEmptyRead(), "")

		_, _, err := n.Challenge(`{"Node":"replica","Shard":"main"}`)
		expectReply(t, err, errNotMember.Error())
		expectReply(t, n.CheckEmptyRead(), errNoLease.reply)
		time.Sleep(callExpiry)
		expectReply(t, n.CheckEmptyRead(), "")
	})
}
