//go:build long

package test

import (
	"os/exec"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestExamplesRunByOneCommand(t *testing.T) {
	t.Parallel()
	root, err := testbed.ModuleRoot()
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{
		"lock":      "20 workers counted to 20\n",
		"ratelimit": "ann: allowed, 2 left\nann: allowed, 1 left\nann: allowed, 0 left\nann: refused\nbob: allowed, 2 left\n",
		"transfer":  "3 transfers made, 7 refused\nann has 10, bob has 90\n",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cmd := exec.Command("go", "run", "./examples/"+name)
			cmd.Dir, cmd.Stderr = root, t.Output()
			if got, err := cmd.Output(); err != nil || string(got) != want {
				t.Errorf("got %q, %v\nwant %q", got, err, want)
			}
		})
	}
}
