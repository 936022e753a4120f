package lua51_test

import (
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

// FuzzScript checks that any source is refused or runs, without a Go panic in the
// compiler, the code that it wrote, or a library.
func FuzzScript(f *testing.F) {
	for _, a := range readAnswers(f) {
		f.Add(a.script)
	}
	g := &generator{Rand: rand.New(rand.NewPCG(1, 0))}
	f.Add(g.program())
	f.Add(g.calls())
	f.Fuzz(func(t *testing.T, script string) {
		vm := lua51.New()
		vm.SetMemoryLimit(4 << 20)
		defer time.AfterFunc(50*time.Millisecond, func() { vm.Interrupt(errKilled) }).Stop()
		_, err := eval(vm, prelude+script)
		if fault, ok := errors.AsType[*lua51.Fault](err); ok {
			t.Fatalf("%v\n%s", fault, fault.Stack)
		}
	})
}
