// Package throttle is a plugin for rate limits, with the command of redis-cell.
//
// It uses the generic cell rate algorithm. A key holds one number: the time, in
// Unix nanoseconds, at which all that has been used will have been paid off. It
// expires then, so an idle limit takes no memory.
package throttle

import (
	"errors"
	"math"
	"strconv"
	"time"

	"github.com/moonsett/moonsett/plugins"
)

// Plugin returns the command CL.THROTTLE.
func Plugin() plugins.Plugin {
	return plugins.Plugin{Name: "throttle", Commands: []plugins.Command{{
		Name: "CL.THROTTLE", Arity: -5, Keys: plugins.Keys{First: 1}, Flags: plugins.Write | plugins.Fast, Run: throttle,
		Syntax:  "key max_burst count period [quantity]",
		Summary: "Takes from a rate limit. Returns whether it was refused, the limit, what remains, and the seconds to a retry and to a full reset.",
	}}}
}

// A limit allows for size at once, and for one more after each interval.
type limit struct {
	size     int64
	interval time.Duration
}

// maxSpan keeps every time that is computed well within an int64.
const maxSpan = 50 * 365 * 24 * time.Hour

func parse(args []string) (l limit, quantity int64, err error) {
	if len(args) > 4 {
		return l, 0, errors.New("wrong number of arguments for 'cl.throttle' command")
	}
	numbers := [4]int64{3: 1}
	for i, arg := range args {
		if numbers[i], err = strconv.ParseInt(arg, 10, 64); err != nil || numbers[i] < 0 {
			return l, 0, errors.New("value is not an integer or out of range")
		}
	}
	burst, count, period, quantity := numbers[0], numbers[1], numbers[2], numbers[3]
	if count == 0 || period == 0 {
		return l, 0, errors.New("count and period must be above zero")
	}
	l.interval = time.Duration(min(period, int64(maxSpan/time.Second))) * time.Second / time.Duration(count)
	if period > int64(maxSpan/time.Second) || l.interval == 0 || burst >= int64(maxSpan/l.interval) {
		return l, 0, errors.New("the rate or the burst is out of range")
	}
	l.size = burst + 1
	return l, quantity, nil
}

// A verdict is the answer to a request.
type verdict struct {
	refused bool
	// debt is how long it will take to pay off what has been used.
	debt time.Duration
	// retry is how long until a refused request would pass, or negative if never.
	retry time.Duration
}

func (l limit) judge(debt time.Duration, quantity int64) verdict {
	if quantity > l.size {
		return verdict{true, debt, -1}
	}
	after := debt + time.Duration(quantity)*l.interval
	if excess := after - time.Duration(l.size)*l.interval; excess > 0 {
		return verdict{true, debt, excess}
	}
	return verdict{false, after, -1}
}

func throttle(c plugins.Call) (any, error) {
	key, now := c.Args()[1], c.Now().UnixNano()
	l, quantity, err := parse(c.Args()[2:])
	if err != nil {
		return nil, err
	}
	stored, err := c.Do("GET", key)
	if err != nil {
		return nil, err
	}
	paidAt, ok := stored.Int()
	if !stored.IsNull() && (!ok || paidAt > math.MaxInt64-int64(maxSpan)) {
		return nil, errors.New("WRONGTYPE Key holds a string that is not a rate limit")
	}

	v := l.judge(time.Duration(max(paidAt, now)-now), quantity)
	if !v.refused && quantity > 0 {
		_, err = c.Do("SET", key, strconv.FormatInt(now+int64(v.debt), 10), "PX", strconv.FormatInt(roundUp(v.debt, time.Millisecond), 10))
	}
	var refused int64
	if v.refused {
		refused = 1
	}
	remaining := max(l.size-roundUp(v.debt, l.interval), 0)
	return []int64{refused, l.size, remaining, roundUp(v.retry, time.Second), roundUp(v.debt, time.Second)}, err
}

// roundUp returns d in whole units, or -1 if it is negative.
func roundUp(d, unit time.Duration) int64 {
	if d < 0 {
		return -1
	}
	return int64((d + unit - 1) / unit)
}
