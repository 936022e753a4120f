//go:build long

package test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// The guide's package and its one line of wiring are laid over the source, which stays as it is.
func TestTheCommandInTheContributingGuideWorks(t *testing.T) {
	t.Parallel()
	root, err := testbed.ModuleRoot()
	if err != nil {
		t.Fatal(err)
	}
	read := func(name string) string {
		text, err := os.ReadFile(filepath.Join(root, name))
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	dir := t.TempDir()
	write := func(name, text string) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	blocks := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(read("CONTRIBUTING.md"), -1)
	if len(blocks) != 2 {
		t.Fatalf("the guide has %d blocks of Go, want the package and its line", len(blocks))
	}
	wiring := strings.NewReplacer(
		"import (\n", "import (\n\"github.com/moonsett/moonsett/server/internal/greeter\"\n",
		"transactionFamily(),\n", "transactionFamily(),\n"+blocks[1][1],
	).Replace(read("server/wiring.go"))
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": {
		"server/internal/greeter/greeter.go": write("greeter.go", blocks[0][1]),
		"server/wiring.go":                   write("wiring.go", wiring),
	}})
	if err != nil {
		t.Fatal(err)
	}
	program := filepath.Join(dir, "moonsett")
	build := exec.Command("go", "build", "-buildvcs=false", "-overlay", write("overlay.json", string(overlay)), "-o", program, "./cmd/moonsett")
	build.Dir = root
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}

	c := testbed.Launch{Program: program}.Start(t).Dial()
	id := c.Do("CLIENT", "ID").Text
	c.Expect(`"Hello Moon, client `+id+`. This is greeting 1."`, "GREET", "Moon")
	c.Expect(`"…This is greeting 2."`, "GREET", "Moon")
}
