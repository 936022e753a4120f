package clients

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// run runs a program, which must succeed, and returns what it prints.
func run(t *testing.T, input, program string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testbed.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%q: %v\n%s", cmd.Args, err, out)
	}
	return string(out)
}

// runTests runs a file of tests in another language, and gives it a new server's
// host and port.
func runTests(t *testing.T, interpreter, path string) {
	t.Helper()
	_, err := os.Stat(path) // so that go test does not reuse the result once it changes
	must(t, err)
	host, port, err := net.SplitHostPort(testbed.StartBinary(t).Addr)
	must(t, err)
	t.Log(run(t, "", interpreter, path, host, port))
}

func TestRedisPy(t *testing.T) {
	t.Parallel()
	const python = "/usr/bin/python3" // the one that sees Debian's packages
	if exec.CommandContext(t.Context(), python, "-c", "import redis").Run() != nil {
		testbed.Missing(t, "python3-redis")
	}
	runTests(t, python, "testdata/redis_py_test.py")
}

func TestBullMQ(t *testing.T) {
	t.Parallel()
	node := testbed.Require(t, "node")
	if _, err := os.Stat("testdata/bullmq/node_modules/bullmq"); err != nil {
		testbed.Missing(t, "bullmq")
	}
	runTests(t, node, "testdata/bullmq/jobs.test.js")
}

func TestRedisCLI(t *testing.T) {
	t.Parallel()
	const keys = 2000
	path := testbed.Require(t, "redis-cli")
	host, port, err := net.SplitHostPort(testbed.StartBinary(t).Addr)
	must(t, err)
	cli := func(input string, args ...string) string {
		return run(t, input, path, append([]string{"-h", host, "-p", port}, args...)...)
	}
	expectLines := func(out string, lines ...string) {
		for _, line := range lines {
			if !strings.Contains(out, line) {
				t.Errorf("%q is not in:\n%s", line, out)
			}
		}
	}

	var input strings.Builder
	var names []string
	for i := range keys {
		names = append(names, fmt.Sprintf("key:%04d", i))
		fmt.Fprintf(&input, "*3\r\n$3\r\nSET\r\n$8\r\n%s\r\n$1\r\nv\r\n", names[i])
	}
	input.WriteString("SET long 0123456789\r\nRPUSH l a b c\r\nSADD s a b\r\nHSET h f v\r\nZADD z 1 a 2 b\r\nXADD x * f v\r\n")
	expectLines(cli(input.String(), "--pipe"), fmt.Sprint("errors: 0, replies: ", keys+6))

	scanned := slices.Sorted(strings.FieldsSeq(cli("", "--scan", "--pattern", "key:*")))
	if !slices.Equal(slices.Compact(scanned), names) {
		t.Errorf("--scan gives %d keys, which are not the %d that were set", len(scanned), keys)
	}
	expectLines(cli("", "--bigkeys"), fmt.Sprint("Sampled ", keys+6, " keys"),
		`'"long"' has 10 bytes`, `'"l"' has 3 items`, `'"s"' has 2 members`, `'"h"' has 1 fields`, `'"z"' has 2 members`, `'"x"' has 1 entries`)
}
