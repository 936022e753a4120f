package lualib_test

import (
	_ "embed"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
	"github.com/moonsett/moonsett/scripting/internal/lualib"
	"github.com/moonsett/moonsett/test/testbed"
)

//go:embed testdata/describe.lua
var describe string

// A machine is a VM with the libraries, which is reused as a pooled one is.
type machine struct {
	*lua51.VM
	reset func()
}

func newMachine() machine {
	vm := lua51.New()
	return machine{vm, lualib.Open(vm)}
}

func (m machine) load(t testing.TB, source string) *lua.LFunction {
	t.Helper()
	chunk, err := lua51.Compile("test", source)
	if err != nil {
		t.Fatal(err)
	}
	return m.Load(chunk)
}

func (m machine) run(fn *lua.LFunction, args ...lua.LValue) (lua.LValue, error) {
	defer m.Reset()
	defer m.reset()
	return m.Call(fn, args...)
}

// A runner runs a case, which is Lua code or a list of expressions, and
// describes the outcome.
type runner func(source string) string

func moonsett(t *testing.T) runner {
	t.Helper()
	m := newMachine()
	fn := m.load(t, "local ARGV = {...} "+describe)
	return func(source string) string {
		result, err := m.run(fn, lua.LString(source))
		if err != nil {
			t.Fatalf("%s: %v", source, err)
		}
		return strconv.QuoteToASCII(result.String())
	}
}

func redis(t *testing.T) runner {
	t.Helper()
	client := testbed.Dial(t, testbed.StartRedis(t))
	return func(source string) string {
		reply := client.Do("EVAL", describe, "0", source)
		if strings.Contains(source, "cjson.encode_") || strings.Contains(source, "cjson.decode_") {
			// Redis keeps the settings until it makes a new Lua state.
			client.Expect("+OK", "SCRIPT", "FLUSH")
		}
		return reply.String()
	}
}

// Each case is on a line after "> ", and Redis's answer is on the next. The flag
// -record writes the answers.
func TestRecordedCases(t *testing.T) {
	t.Parallel()
	record := flag.Lookup("record").Value.String() == "true"
	for _, library := range []string{"bit", "cjson", "cmsgpack", "struct"} {
		path := filepath.Join("testdata", library+".txt")
		t.Run(library+"/redis", func(t *testing.T) { play(t, path, redis(t), record) })
		t.Run(library+"/moonsett", func(t *testing.T) { play(t, path, moonsett(t), false) })
	}
}

func play(t *testing.T, path string, run runner, rewrite bool) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	lines := strings.Split(string(text), "\n")
	var out []string
	for i := 0; i < len(lines); i++ {
		out = append(out, lines[i])
		source, ok := strings.CutPrefix(lines[i], "> ")
		if !ok {
			continue
		}
		got, want := run(source), ""
		if strings.HasPrefix(lines[i+1], `"`) {
			i++
			want = lines[i]
		}
		if got != want && !rewrite {
			t.Errorf("%s:%d: %s\n got %.500s\nwant %.500s", path, i, source, got, want)
		}
		out = append(out, got)
	}
	if rewrite {
		if err := os.WriteFile(path, []byte(strings.Join(out, "\n")), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

func TestSettingsLastForOneRun(t *testing.T) {
	t.Parallel()
	const settings = `cjson.encode_max_depth(%[1]s), cjson.decode_max_depth(%[1]s), cjson.encode_number_precision(%[1]s),
		cjson.encode_keep_buffer(%[2]s), cjson.decode_invalid_numbers(%[2]s), cjson.encode_invalid_numbers(%[3]s),
		cjson.encode_sparse_array(%[3]s, %[1]s, %[1]s)`
	run := moonsett(t)
	if got, want := run(fmt.Sprintf(settings, "3", "false", "true")), `"3, 3, 3, false, false, true, true, 3, 3"`; got != want {
		t.Fatalf("first run: got %s, want %s", got, want)
	}
	if got, want := run(fmt.Sprintf(settings, "nil", "nil", "nil")), `"1000, 1000, 14, true, true, false, false, 2, 10"`; got != want {
		t.Errorf("second run: got %s, want %s", got, want)
	}
}

// A replica that runs a script again must get the same bytes.
func TestKeysKeepTheirOrder(t *testing.T) {
	t.Parallel()
	const source = `local t = cjson.decode('{"z":1,"a":2,"m":3,"b":4}')
		return cjson.encode(cmsgpack.unpack(cmsgpack.pack(t)))`
	if got, want := moonsett(t)(source), strconv.Quote(`'{"z":1,"a":2,"m":3,"b":4}'`); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
