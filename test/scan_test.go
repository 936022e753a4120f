//go:build long && !race

package test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// A container is something that holds names: a database, or a collection.
type container struct {
	adder, remover, scanner string
	// element is what adder takes for a name, and width how many items scanner
	// gives for it.
	element func(name string) []string
	width   int
}

var (
	databaseKeys = container{"MSET", "DEL", "SCAN", func(name string) []string { return []string{name, "v"} }, 1}
	hashFields   = container{"HSET", "HDEL", "HSCAN", func(name string) []string { return []string{name, "v"} }, 2}
	setMembers   = container{"SADD", "SREM", "SSCAN", func(name string) []string { return []string{name} }, 1}
	zsetMembers  = container{"ZADD", "ZREM", "ZSCAN", func(name string) []string { return []string{"1", name} }, 2}
)

// request returns a command for the container at key, which is empty for the database.
func request(command, key string, args ...string) []string {
	if key == "" {
		return append([]string{command}, args...)
	}
	return append([]string{command, key}, args...)
}

func (k container) add(c *testbed.Client, key string, names []string) {
	for some := range slices.Chunk(names, 10_000) {
		var args []string
		for _, name := range some {
			args = append(args, k.element(name)...)
		}
		want := ":" + strconv.Itoa(len(some))
		if key == "" {
			want = "+OK"
		}
		c.Expect(want, request(k.adder, key, args...)...)
	}
}

// numbered returns n names, in sorted order.
func numbered(prefix string, first, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprintf("%s:%08d", prefix, first+i)
	}
	return names
}

func TestScanKeepsItsGuaranteeWhileDataChanges(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		name string
		scanTest
	}{
		{"keys", scanTest{databaseKeys, "", "key", 20_000, 100}},
		{"a million keys under one tag", scanTest{databaseKeys, "", "{tag}", 1_000_000, 2000}},
		{"hash", scanTest{hashFields, "k", "field", 20_000, 100}},
		{"set", scanTest{setMembers, "k", "member", 20_000, 100}},
		{"sorted set", scanTest{zsetMembers, "k", "member", 20_000, 100}},
	} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			test.run(t, testbed.StartBinary(t, "--appendfsync", "no").Dial(), newRand(t))
		})
	}
}

type scanTest struct {
	container
	key, prefix string
	size, count int
}

// A fate is what the scan may do with a name.
type fate byte

const (
	owed    fate = iota // it must yet return it
	allowed             // it has returned it, or the name came later
	gone                // it must not return it
)

// run scans while the container swells and shrinks. The scan must end, and must
// return every name that was there throughout, and none that was not there.
func (s scanTest) run(t *testing.T, c *testbed.Client, rng *rand.Rand) {
	t.Helper()
	names, fates := numbered(s.prefix, 0, s.size), make([]fate, s.size)
	s.add(c, s.key, names)

	steps := s.size / s.count
	for cursor, step := "0", 0; step == 0 || cursor != "0"; step++ {
		page := c.Do(request(s.scanner, s.key, cursor, "COUNT", strconv.Itoa(s.count))...)
		if len(page.Items) != 2 || len(page.Items[1].Items) > 10*s.count*s.width || step > 20*steps {
			t.Fatalf("step %d gave %.200s", step, page)
		}
		cursor = page.Items[0].Text
		for element := range slices.Chunk(page.Items[1].Strings(), s.width) {
			i, err := strconv.Atoi(strings.TrimPrefix(element[0], s.prefix+":"))
			if err != nil || i >= len(fates) || fates[i] == gone {
				t.Fatalf("step %d gave %q, which is not there", step, element[0])
			}
			fates[i] = allowed
		}

		// It grows by a quarter, and then loses half.
		added, removed := s.count/20, s.count/20
		switch 4 * step / steps {
		case 0:
			added += s.count
		case 1:
			removed += s.count * 5 / 2
		}
		fresh := numbered(s.prefix, len(names), added)
		s.add(c, s.key, fresh)
		names, fates = append(names, fresh...), append(fates, slices.Repeat([]fate{allowed}, added)...)
		var doomed []string
		for len(doomed) < removed {
			if i := rng.IntN(len(names)); fates[i] != gone {
				fates[i], doomed = gone, append(doomed, names[i])
			}
		}
		c.Expect(":"+strconv.Itoa(removed), request(s.remover, s.key, doomed...)...)
	}
	if i := slices.Index(fates, owed); i >= 0 {
		t.Errorf("the scan missed %q", names[i])
	}
}
