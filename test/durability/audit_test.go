//go:build long && !race

package durability

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/test/testbed"
)

// contents are the fields of each key. A string has one, without a name.
type contents map[string]map[string]string

// after returns what a writer's commands make of c.
func (c contents) after(commands [][]string) contents {
	c = maps.Clone(c)
	for _, command := range commands {
		key := command[1]
		args := command[2:]
		fields := map[string]string{}
		maps.Copy(fields, c[key])
		switch command[0] {
		case "SET":
			fields[""] = args[0]
		case "HSET":
			for pair := range slices.Chunk(args, 2) {
				fields[pair[0]] = pair[1]
			}
		case "ZADD":
			for pair := range slices.Chunk(args, 2) {
				fields[pair[1]] = pair[0]
			}
		case "HDEL":
			for _, field := range args {
				delete(fields, field)
			}
		case "DEL":
			clear(fields)
			for _, other := range args {
				delete(c, other)
			}
		}
		c[key] = fields
		if len(fields) == 0 {
			delete(c, key)
		}
	}
	return c
}

var errWrongData = errors.New("wrong data")

// audit reads every key. It returns errWrongData unless each writer's are as acknowledged,
// with all or none of a transaction in doubt. What it has read must stay from then on.
func (l load) audit(addr string) error {
	return l.each(addr, func(w *writer, c *testbed.Conn) error {
		got, err := w.read(c)
		if err != nil {
			return err
		}
		if wrong := differences(got, w.acknowledged); wrong != nil && (w.inDoubt == nil || differences(got, w.inDoubt) != nil) {
			return fmt.Errorf("%w in %d keys, of %d acknowledged (a transaction in doubt: %t): %s",
				errWrongData, len(wrong), len(w.acknowledged), w.inDoubt != nil, strings.Join(wrong[:min(len(wrong), 4)], "; "))
		}
		w.acknowledged, w.inDoubt = got, nil
		return nil
	})
}

func (w *writer) read(c *testbed.Conn) (contents, error) {
	replies, err := pipeline(c, []string{"KEYS", w.tag + "*"})
	if err != nil {
		return nil, err
	}
	keys := replies[0].Strings()
	var requests [][]string
	for _, key := range keys {
		switch {
		case strings.Contains(key, "hash"):
			requests = append(requests, []string{"HGETALL", key})
		case strings.Contains(key, "zset"):
			requests = append(requests, []string{"ZRANGE", key, "0", "-1", "WITHSCORES"})
		default:
			requests = append(requests, []string{"GET", key})
		}
	}
	replies, err = pipeline(c, requests...)
	got := contents{}
	for i, reply := range replies {
		fields := map[string]string{}
		if reply.Type == '$' {
			fields[""] = reply.Text
		}
		for pair := range slices.Chunk(reply.Strings(), 2) {
			fields[pair[0]] = pair[1]
		}
		got[keys[i]] = fields
	}
	return got, err
}

func differences(got, want contents) (wrong []string) {
	for key, fields := range want {
		if got[key] == nil {
			wrong = append(wrong, key+" is missing")
		} else if !maps.Equal(got[key], fields) {
			wrong = append(wrong, fmt.Sprintf("%s has %s, want %s", key, describe(got[key]), describe(fields)))
		}
	}
	for key := range got {
		if want[key] == nil {
			wrong = append(wrong, key+" should be absent")
		}
	}
	slices.Sort(wrong)
	return wrong
}

func describe(fields map[string]string) string {
	if value, ok := fields[""]; ok {
		command, _, _ := strings.Cut(value, ":")
		return fmt.Sprintf("%d bytes from command %.8q", len(value), command)
	}
	return fmt.Sprint(len(fields), " fields")
}
