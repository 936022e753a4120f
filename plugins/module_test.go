//go:build long

package plugins_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestAPluginBuildsInAModuleOfItsOwn(t *testing.T) {
	root, err := filepath.Abs("..")
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	read := func(path string) string {
		text, err := os.ReadFile(filepath.Join(root, path))
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	const ours = "github.com/moonsett/moonsett"
	for name, text := range map[string]string{
		"main.go": read("examples/goplugin/main.go"),
		"go.sum":  read("go.sum"),
		"go.mod": strings.Replace(read("go.mod"), ours, "example.com/stock", 1) +
			"\nrequire " + ours + " v0.0.0\nreplace " + ours + " => " + strconv.Quote(root) + "\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	build := exec.CommandContext(t.Context(), "go", "build", "-o", "stock", ".")
	build.Dir = dir
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	c := testbed.Launch{Program: filepath.Join(dir, "stock")}.Start(t).Dial()
	c.Do("SET", "apples", "5")
	c.Expect(":3", "STOCK.TAKE", "apples", "2")
}
