package lua51

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	lua "github.com/yuin/gopher-lua"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// eval runs a script, and returns its result as text.
func eval(vm *VM, script string) (string, error) {
	chunk, err := Compile("user_script", script)
	if err != nil {
		return "", err
	}
	result, err := vm.Call(vm.Load(chunk))
	if err != nil {
		return "", err
	}
	if text, ok := ToString(result); ok {
		return text, nil
	}
	return result.String(), nil
}

func define(vm *VM, name string, fn lua.LGFunction) { vm.SetGlobal(name, vm.L.NewFunction(fn)) }

func TestSampleScriptsGiveTheAnswersOfRedis(t *testing.T) {
	data, err := os.ReadFile("testdata/cases.json")
	if err != nil {
		t.Fatal(err)
	}
	var cases []struct{ Script, Want, Starts string }
	if err := json.Unmarshal(data, &cases); err != nil {
		t.Fatal(err)
	}
	vm := New()
	for _, c := range cases {
		got, err := eval(vm, c.Script)
		if err != nil || c.Starts == "" && got != c.Want || !strings.HasPrefix(got, c.Starts) {
			t.Errorf("%s\ngot %q, %v; want %q", c.Script, got, err, c.Want+c.Starts)
		}
		if !vm.Reset() {
			t.Fatalf("%s\nleft the VM unfit", c.Script)
		}
	}
}
