package main

import (
	"crypto/sha1"
	"fmt"
	"slices"
	"strings"
)

const (
	connections = 50
	keys        = 100_000
	// redis-benchmark puts twelve random digits in place of __rand_int__.
	randomKey = "key:__rand_int__"
	keyFormat = "key:%012d"
	value     = "sixteen byte val"
)

// A workload is one row of a table.
type workload struct {
	name, title       string
	clients, pipeline int
	// command is nil for lock cycles, which redis-benchmark cannot make.
	command []string
	// prepare readies a server for so many keys, if that is needed.
	prepare func(addr string, keys int) error
}

func (w workload) String() string { return w.name }

const (
	limiter = `local n = redis.call('INCR', KEYS[1])
if n == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
return n`

	bucket = `local capacity, rate = tonumber(ARGV[1]), tonumber(ARGV[2])
local state = redis.call('HMGET', KEYS[1], 'tokens', 'at')
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local tokens = math.min(capacity, (tonumber(state[1]) or capacity) + (now - (tonumber(state[2]) or now)) * rate / 1000)
local allowed = tokens >= 1
if allowed then tokens = tokens - 1 end
redis.call('HSET', KEYS[1], 'tokens', tokens, 'at', now)
return cjson.encode({allowed = allowed, left = math.floor(tokens)})`

	// As in BullMQ, the jobs' keys are not declared. The queue keeps a hundred.
	queue = `local id = redis.call('INCR', KEYS[1])
redis.call('HSET', ARGV[1] .. id, 'name', 'job', 'data', ARGV[2], 'attempts', 0)
if redis.call('LPUSH', KEYS[2], id) > 100 then
  local job = ARGV[1] .. redis.call('RPOPLPUSH', KEYS[2], KEYS[3])
  redis.call('HGETALL', job)
  redis.call('RPOP', KEYS[3])
  redis.call('DEL', job)
end
return id`

	unlock = `if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end return 0`
)

func shaOf(script string) string { return fmt.Sprintf("%x", sha1.Sum([]byte(script))) }

var (
	set = []string{"SET", randomKey, value}
	// The locks are short, or most would be refused, and write nothing.
	lock    = []string{"SET", randomKey, value, "NX", "PX", "50"}
	get     = []string{"GET", randomKey}
	evalsha = []string{"EVALSHA", shaOf(limiter), "1", randomKey, "60000"}
)

var workloads = []workload{
	{"set", "SET", connections, 1, set, nil},
	{"lock", "SET NX PX", connections, 1, lock, nil},
	{"set16", "SET, pipeline 16", connections, 16, set, nil},
	{"set1", "SET from one client", 1, 1, set, nil},
	{"get", "GET", connections, 1, get, setAllKeys},
	{"get16", "GET, pipeline 16", connections, 16, get, setAllKeys},
	{"evalsha", "EVALSHA", connections, 1, evalsha, load(limiter)},
	{"evalsha16", "EVALSHA, pipeline 16", connections, 16, evalsha, load(limiter)},
	{"bucket", "Token bucket", connections, 1, []string{"EVALSHA", shaOf(bucket), "1", randomKey, "100", "10"}, load(bucket)},
	{"queue", "Job queue", connections, 1, []string{"EVALSHA", shaOf(queue), "3", "bull:q:id", "bull:q:wait", "bull:q:active", "bull:q:", value}, load(queue)},
	{"cycles", "Lock cycles", connections, 1, nil, load(unlock)},
}

// scaledWorkloads are pipelined, so that the cost of the data is not lost in that of the network.
var scaledWorkloads = []workload{
	{"get", "GET", connections, 16, get, setAllKeys},
	{"set", "SET", connections, 16, set, setAllKeys},
	{"hset", "HSET in one hash", connections, 16, []string{"HSET", "big", randomKey, value}, addAll("HSET big", "… v")},
	{"zincrby", "ZINCRBY in one set", connections, 16, []string{"ZINCRBY", "big", "1", randomKey}, addAll("ZADD big", "1 …")},
	{"sismember", "SISMEMBER in one set", connections, 16, []string{"SISMEMBER", "big", randomKey}, addAll("SADD big", "…")},
	{"lmove", "LMOVE in one list", connections, 16, []string{"LMOVE", "big", "big", "LEFT", "RIGHT"}, addAll("RPUSH big", "…")},
}

var setAllKeys = addAll("MSET", "… "+strings.ReplaceAll(value, " ", "_"))

// addAll sends a command with a group of arguments for each key, whose name stands for the "…".
func addAll(command, group string) func(addr string, keys int) error {
	const perCommand = 10_000
	return func(addr string, keys int) (err error) {
		for i := 0; i < keys && err == nil; {
			args := strings.Fields(command)
			for end := min(i+perCommand, keys); i < end; i++ {
				args = slices.AppendSeq(args, strings.FieldsSeq(strings.Replace(group, "…", fmt.Sprintf(keyFormat, i), 1)))
			}
			err = tell(addr, args...)
		}
		return err
	}
}

func load(script string) func(string, int) error {
	return func(addr string, _ int) error { return tell(addr, "SCRIPT", "LOAD", script) }
}
