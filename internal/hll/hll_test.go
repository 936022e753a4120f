package hll_test

import (
	"errors"
	"strconv"
	"testing"

	"github.com/moonsett/moonsett/internal/hll"
)

// Whatever a value holds, using it does not panic, and a sound one stays sound.
func FuzzAnyValueIsUsedOrRefused(f *testing.F) {
	for _, runs := range []string{"", "\x7f", "\x7f\xff", "\x7f\xff\x83", "\x7f\xff\x7f\xff", "\x83\x83\x00\x7f\xf6", "\x7f\xfd\x80\x80"} {
		f.Add(runs, "element")
	}
	f.Fuzz(func(t *testing.T, runs, element string) {
		value := string(hll.New()[:hll.HeaderSize]) + runs
		var before, after hll.Union
		readErr := before.Add(value)
		sketch := hll.Sketch(value)
		_, addErr := sketch.Add([]string{element})
		if readErr != nil {
			if !errors.Is(readErr, hll.ErrCorrupt) || after.Add(string(sketch)) == nil {
				t.Fatalf("reading gave %v, and adding made %q", readErr, sketch)
			}
			return
		}
		if err := errors.Join(addErr, sketch.Absorb(&before), after.Add(string(sketch))); err != nil {
			t.Fatal(err)
		}
		if changed, err := sketch.Add([]string{element}); changed || err != nil || after.Count() < max(before.Count(), 1) {
			t.Fatalf("the count went from %d to %d, and adding again gave %v, %v", before.Count(), after.Count(), changed, err)
		}
	})
}

func BenchmarkFillSparse(b *testing.B) {
	elements := make([]string, 1500)
	for i := range elements {
		elements[i] = strconv.Itoa(i)
	}
	for b.Loop() {
		sketch := hll.New()
		if _, err := sketch.Add(elements); err != nil {
			b.Fatal(err)
		}
	}
}
