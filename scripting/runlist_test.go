package scripting

import (
	"errors"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/moonsett/moonsett/internal/config"
)

func TestScriptsQueueInOrderForAPermit(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		errInterrupted := errors.New("interrupted")
		var l runList
		l.init()
		places := l.permits
		answers := make(chan int, places+3) // who got a place, or -1 for an interruption
		for i := range cap(answers) {
			go func() {
				if errors.Is(l.awaitPermit(), errInterrupted) {
					i = -1
				}
				answers <- i
			}()
			synctest.Wait()
		}
		expect := func(want ...int) {
			t.Helper()
			synctest.Wait()
			var got []int
			for len(answers) > 0 {
				got = append(got, <-answers)
			}
			if !slices.Equal(got, want) {
				t.Errorf("got %v, want %v", got, want)
			}
		}
		for range places {
			<-answers
		}
		expect()

		r := &run{program: new(program)}
		if l.add(r) {
			t.Fatal("a run went ahead of the queue")
		}
		if !l.add(&run{program: new(program), replayed: true}) {
			t.Error("a primary's script must queue")
		}
		r.hasPermit = true
		l.add(r)
		l.remove(r)
		expect(places)

		r.hasPermit, r.started = true, now()-slowAfter
		l.add(r)
		l.check(new(config.Config), slog.New(slog.DiscardHandler))
		expect(places + 1)
		l.remove(r)
		expect()

		l.interrupt(errInterrupted)
		expect(-1)
	})
}
