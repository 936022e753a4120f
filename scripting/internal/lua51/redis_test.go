package lua51_test

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
	"github.com/moonsett/moonsett/test/testbed"
)

var (
	seed     = flag.Uint64("lua.seed", 1, "seed of the generated programs, or 0 for any")
	programs = flag.Int("lua.programs", 40, "how many programs of each kind to generate")
)

// prelude gives scripts S, which shows values, and P, which shows a pcall. It leaves
// the line numbers alone.
const prelude = `local function S(...) local r = {} for i = 1, select('#', ...) do ` +
	`local v = select(i, ...) local t = type(v) ` +
	`r[i] = t == 'string' and '<'..v..'>' or (t == 'table' or t == 'function' or t == 'thread') and t or tostring(v) ` +
	`end return table.concat(r, ' ') end ` +
	`local function P(...) return S(pcall(...)) end `

// outcome is what a script gives here, in the form of redisOutcome.
func outcome(vm *lua51.VM, script string) string {
	defer vm.Reset()
	result, err := eval(vm, prelude+script)
	if raised, ok := errors.AsType[*lua51.Error](err); ok {
		return fmt.Sprintf("error at %s:%d: %s", raised.Chunk, raised.Line, raised)
	}
	if err != nil {
		return "refused: " + err.Error()
	}
	return result
}

var redisError = regexp.MustCompile(`^ERR (.*) script: \w+, on @(.*)\.$`)

func redisOutcome(redis *testbed.Client, script string) string {
	reply := redis.Do("EVAL", prelude+script, "0")
	if reply.Type != '-' {
		return reply.Text
	}
	if m := redisError.FindStringSubmatch(reply.Text); m != nil {
		return fmt.Sprintf("error at %s: %s", m[2], m[1])
	}
	return "refused: " + strings.TrimPrefix(reply.Text, "ERR Error compiling script (new function): ")
}

const (
	answersFile = "testdata/answers.txt"
	answerMark  = "=> "
)

type answer struct{ script, want string }

// readAnswers reads scripts, each followed by a line with its quoted outcome.
func readAnswers(t testing.TB) (answers []answer) {
	t.Helper()
	data, err := os.ReadFile(answersFile)
	if err != nil {
		t.Fatal(err)
	}
	var script string
	for line := range strings.Lines(string(data)) {
		quoted, ok := strings.CutPrefix(line, answerMark)
		if !ok {
			script += line
			continue
		}
		want, err := strconv.Unquote(strings.TrimSpace(quoted))
		if err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		answers, script = append(answers, answer{script, want}), ""
	}
	return answers
}

func TestScriptsGiveTheRecordedAnswers(t *testing.T) {
	t.Parallel()
	vm := lua51.New()
	for _, a := range readAnswers(t) {
		if got := outcome(vm, a.script); got != a.want {
			t.Errorf("%s got %q\nwant %q", a.script, got, a.want)
		}
	}
}

// With -record, this test writes Redis's answers into the file.
func TestRecordedAnswersAreThoseOfRedis(t *testing.T) {
	t.Parallel()
	redis := testbed.Dial(t, testbed.StartRedis(t))
	record := flag.Lookup("record").Value.String() == "true"
	var file []byte
	for _, a := range readAnswers(t) {
		got := redisOutcome(redis, a.script)
		file = fmt.Appendf(file, "%s%s%q\n", a.script, answerMark, got)
		if got != a.want && !record {
			t.Errorf("%sRedis gives %q\nthe file has %q", a.script, got, a.want)
		}
	}
	if record {
		if err := os.WriteFile(answersFile, file, 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

func TestGeneratedProgramsBehaveAsOnRedis(t *testing.T) {
	t.Parallel()
	addr, seed := testbed.StartRedis(t), *seed
	if seed == 0 {
		seed = rand.Uint64()
	}
	t.Log("seed", seed)
	for name, generate := range map[string]func(*generator) string{
		"statements": (*generator).program,
		"mistakes":   (*generator).mistake,
		"patterns":   (*generator).patterns,
		"formats":    (*generator).formats,
		"calls":      (*generator).calls,
		"tables":     (*generator).tables,
	} {
		t.Run(name, func(t *testing.T) {
			redis, vm := testbed.Dial(t, addr), lua51.New()
			g := &generator{Rand: rand.New(rand.NewPCG(seed, 0))}
			for range *programs {
				script := generate(g)
				// The sign of a NaN depends on the processor.
				got := strings.ReplaceAll(outcome(vm, script), "-nan", "nan")
				want := strings.ReplaceAll(redisOutcome(redis, script), "-nan", "nan")
				if got != want {
					got, want = firstDifference(got, want)
					t.Fatalf("%s\n got %q\nwant %q", script, got, want)
				}
			}
		})
	}
}

// firstDifference returns the first lines in which two texts differ.
func firstDifference(a, b string) (string, string) {
	for {
		lineA, restA, _ := strings.Cut(a, "\n")
		lineB, restB, _ := strings.Cut(b, "\n")
		if lineA != lineB || restA+restB == "" {
			return lineA, lineB
		}
		a, b = restA, restB
	}
}
