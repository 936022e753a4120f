package test

import (
	"fmt"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestExpiryGoesOnWhileTheServerIsDown(t *testing.T) {
	t.Parallel()
	srv := testbed.StartBinary(t)
	c := srv.Dial()
	c.Expect("+OK", "SET", "held", "owner", "NX", "PX", "1000000")
	held := c.Do("PEXPIRETIME", "held").String()
	c.Expect("+OK", "SET", "freed", "owner", "EX", "1000")
	c.Expect(":1", "PERSIST", "freed")
	c.Expect(":1", "HSET", "unread", "f", "v")
	lapse := time.Now().Add(time.Second)
	c.Expect(":1", "PEXPIREAT", "unread", fmt.Sprint(lapse.UnixMilli()))
	c.Expect("+OK", "SET", "lapsed", "owner", "PXAT", fmt.Sprint(lapse.UnixMilli()))
	srv.Kill()
	testbed.Eventually(t, "the keys are due", func() bool { return time.Now().UnixMilli() > lapse.UnixMilli() })

	srv.Restart()
	c = srv.Dial()
	c.Expect("$nil", "GET", "lapsed")
	c.Expect("$nil", "SET", "held", "rival", "NX")
	c.Expect(held, "PEXPIRETIME", "held")
	c.Expect(":-1", "PEXPIRETIME", "freed")
	c.Await(":2", "DBSIZE")
}

func TestLoadedScriptSurvivesAKill(t *testing.T) {
	t.Parallel()
	srv := testbed.StartBinary(t)
	sha := srv.Dial().Do("SCRIPT", "LOAD", "return redis.call('INCR', KEYS[1])").Text
	srv.Restart()
	srv.Dial().Expect(":1", "EVALSHA", sha, "1", "n")
	srv.Dial().Expect("+OK", "SCRIPT", "FLUSH")
	srv.Restart()
	srv.Dial().Expect("-NOSCRIPT …", "EVALSHA", sha, "1", "n")
}
