package main

import (
	"crypto/sha1"
	"fmt"
)

const (
	connections = 50
	keys        = 100_000
	// redis-benchmark puts twelve random digits in place of __rand_int__.
	randomKey = "key:__rand_int__"
	keyFormat = "key:%012d"
	value     = "sixteen byte val"
)

// A workload is one row of the table.
type workload struct {
	name, title string
	pipeline    int
	command     []string
	// prepare is a command that each server gets first, if any.
	prepare func() []string
}

const limiter = `local n = redis.call('INCR', KEYS[1])
if n == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
return n`

var (
	set = []string{"SET", randomKey, value}
	// The locks are short, or most would be refused, and write nothing.
	lock    = []string{"SET", randomKey, value, "NX", "PX", "100"}
	get     = []string{"GET", randomKey}
	evalsha = []string{"EVALSHA", fmt.Sprintf("%x", sha1.Sum([]byte(limiter))), "1", randomKey, "60000"}
)

var workloads = []workload{
	{"set", "SET", 1, set, nil},
	{"lock", "SET NX PX", 1, lock, nil},
	{"set16", "SET, pipeline 16", 16, set, nil},
	{"get", "GET", 1, get, setAllKeys},
	{"get16", "GET, pipeline 16", 16, get, setAllKeys},
	{"evalsha", "EVALSHA", 1, evalsha, loadLimiter},
	{"evalsha16", "EVALSHA, pipeline 16", 16, evalsha, loadLimiter},
}

func setAllKeys() []string {
	command := []string{"MSET"}
	for i := range keys {
		command = append(command, fmt.Sprintf(keyFormat, i), value)
	}
	return command
}

func loadLimiter() []string { return []string{"SCRIPT", "LOAD", limiter} }

func (w workload) prepareAt(addr string) error {
	if w.prepare == nil {
		return nil
	}
	return tell(addr, w.prepare()...)
}
