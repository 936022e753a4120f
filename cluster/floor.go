package cluster

import "time"

// floorOfLost returns a number above all that a lost node has drawn from its sequence, which
// cannot be asked. It began at the clock, and has leapt some seconds with each term.
func floorOfLost() int64 { return time.Now().Add(time.Hour).UnixMicro() }
