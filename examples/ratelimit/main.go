// Ratelimit allows each user three requests a minute. A Lua script counts the
// request and starts the window in one step, so no counter is left without an
// expiry, even by a crash.
//
//	go run ./examples/ratelimit
package main

import (
	"context"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/moonsett/moonsett/examples/internal/embedded"
)

const (
	limit  = 3
	window = time.Minute
)

// countRequest returns the number of requests in the current window.
var countRequest = redis.NewScript(`
local count = redis.call('INCR', KEYS[1])
if count == 1 then
  redis.call('PEXPIRE', KEYS[1], ARGV[1])
end
return count`)

func main() { embedded.Main(run) }

func run(ctx context.Context, client *redis.Client) error {
	for _, user := range []string{"ann", "ann", "ann", "ann", "bob"} {
		// Run tries EVALSHA, and sends the script only if the server lacks it.
		count, err := countRequest.Run(ctx, client, []string{"requests:" + user}, window.Milliseconds()).Int()
		switch {
		case err != nil:
			return err
		case count > limit:
			fmt.Printf("%s: refused\n", user)
		default:
			fmt.Printf("%s: allowed, %d left\n", user, limit-count)
		}
	}
	return nil
}
