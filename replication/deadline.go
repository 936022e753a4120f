package replication

import "time"

// A deadline keeps one of a connection's deadlines at least a timeout away. It moves that only
// now and then, since each move of a timer may wake a thread.
type deadline struct{ at time.Time }

const deadlineSlack = 100 * time.Millisecond

func (d *deadline) renew(timeout time.Duration, set func(time.Time) error) error {
	if left := time.Until(d.at); left >= timeout && left <= timeout+deadlineSlack {
		return nil
	}
	d.at = time.Now().Add(timeout + deadlineSlack)
	return set(d.at)
}
