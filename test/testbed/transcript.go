package testbed

import (
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/resp"
)

var record = flag.Bool("record", false, "rewrite the replies in transcripts from a real redis-server")

// ownSuffix marks a transcript of what Redis 7.0 does not have, or does otherwise.
const ownSuffix = ".own.txt"

// Transcripts plays each file that matches pattern against a new Moonsett. It
// also plays it against a real Redis, if there is one, to show that the file
// is true; with the flag -record, Redis's replies are written into the file.
// Files named *.own.txt are for Moonsett alone, and are written by hand.
//
//	# A comment.
//	> SET k "quoted as in an inline command"
//	+OK
//	b> GET k
//	"quoted as in an inline command"
//
// A name before the > picks another connection. A reply is written as by
// Reply.String, after Reply.Sorted, and is compared by Reply.Fits. A prompt with
// no command reads a further reply, and a command after >> leaves its reply for
// that.
func Transcripts(t *testing.T, pattern string) {
	t.Helper()
	paths, err := filepath.Glob(pattern)
	if err != nil || len(paths) == 0 {
		t.Fatalf("no transcripts match %s: %v", pattern, err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			if !strings.HasSuffix(path, ownSuffix) {
				t.Run("redis", func(t *testing.T) { play(t, path, StartRedis(t), *record) })
			}
			t.Run("moonsett", func(t *testing.T) { play(t, path, Start(t).Addr, false) })
		})
	}
}

var prompt = regexp.MustCompile(`^([a-z]*)(>>?)(?: (.*))?$`)

func play(t *testing.T, path, addr string, rewrite bool) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	lines := strings.Split(string(text), "\n")
	clients := map[string]*Client{}
	var out []string
	for i := 0; i < len(lines); i++ {
		line := lines[i]
		out = append(out, line)
		if isRemark(line) {
			continue
		}
		m := prompt.FindStringSubmatch(line)
		if m == nil {
			t.Fatalf("%s:%d: expected a command", path, i+1)
		}
		args, ok := resp.SplitArgs(m[3])
		if !ok {
			t.Fatalf("%s:%d: unbalanced quotes", path, i+1)
		}
		if clients[m[1]] == nil {
			clients[m[1]] = Dial(t, addr)
		}
		client, name := clients[m[1]], ""
		if len(args) > 0 {
			name = args[0]
			client.Send(args...)
		}
		if m[2] == ">>" {
			continue
		}

		got, want := client.Receive().Sorted(name), ""
		if i+1 < len(lines) && !isRemark(lines[i+1]) && !prompt.MatchString(lines[i+1]) {
			i++
			want = lines[i]
		}
		if !got.Fits(want) {
			if !rewrite {
				t.Errorf("%s:%d: %s\n got %s\nwant %s", path, i, line, got, want)
			}
			want = got.String()
		}
		out = append(out, want)
	}
	if rewrite {
		if err := os.WriteFile(path, []byte(strings.Join(out, "\n")), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

func isRemark(line string) bool { return line == "" || line == "#" || strings.HasPrefix(line, "# ") }
