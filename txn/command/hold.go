package command

import "time"

// A Hold is a key that a reply says is the client's own for a time, as a lock is.
type Hold struct {
	Key   string
	Since time.Time
	TTL   time.Duration
}

// A Retry describes a request that is run again, because its Hold took too long to be safe.
// The zero value is a first run.
type Retry struct {
	// Claims is set if it comes before all who wait for the key.
	Claims bool
	// Slack is added to the time to live, for the commit to take.
	Slack time.Duration
}
