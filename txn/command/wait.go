package command

import (
	"errors"
	"math"
	"time"

	"github.com/moonsett/moonsett/txn"
)

// A Wait is what a blocking command that has found nothing waits for.
type Wait struct {
	Keys    []string
	Timeout time.Duration // zero for none
	// Custom marks a plugin's wait: see txn.Waiter. Its timeout gives a plain null.
	Custom bool
	Want   *txn.Want // may be nil
	// Serve is called with each key that changes, like a handler but with a Call
	// of its own. It reports whether it has written the reply. That, or an error,
	// ends the wait. At the timeout the reply is a null array.
	Serve func(c *Call, key string) (served bool, err error)
}

// Block ends a handler that has written no reply. Inside a transaction or script
// nothing could change meanwhile, so the timeout comes at once.
func (c *Call) Block(w Wait) error {
	if c.Source == FromClient {
		c.Wait = &w
	} else {
		c.Reply.NullArray()
	}
	return nil
}

// Resume gives a call that is blocked its turn at key.
func (c *Call) Resume(key string) (served bool, err error) {
	err = c.run(func(c *Call) (err error) {
		served, err = c.Wait.Serve(c, key)
		return err
	})
	return served, err
}

// The errors for a timeout that cannot be used.
var (
	ErrNegativeTimeout = errors.New("ERR timeout is negative")
	errTimeoutRange    = errors.New("ERR timeout is out of range")
)

// ParseMillis parses a timeout in whole milliseconds.
func (c *Call) ParseMillis(arg string) (time.Duration, error) {
	n, err := ParseInt(arg)
	if err != nil {
		return 0, errors.New("ERR timeout is not an integer or out of range")
	}
	return c.Timeout(n)
}

// Timeout checks a timeout in milliseconds, and converts it.
func (c *Call) Timeout(millis int64) (time.Duration, error) {
	switch {
	case millis < 0:
		return 0, ErrNegativeTimeout
	case millis > math.MaxInt64-c.Tx.Now():
		return 0, errTimeoutRange
	}
	return time.Duration(min(millis, math.MaxInt64/int64(time.Millisecond))) * time.Millisecond, nil
}
