package pluginhost_test

import (
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/server/internal/pluginhost"
	"github.com/moonsett/moonsett/txn/command"
)

var quiet = slog.New(slog.DiscardHandler)

// A fakeServer implements pluginhost.Server.
type fakeServer struct {
	*command.Table
	waitSafe func(store.Seq) error // nil if every commit is safe at once
}

func (s *fakeServer) WaitSafe(seq store.Seq) error {
	if s.waitSafe == nil {
		return nil
	}
	return s.waitSafe(seq)
}

func newHost(t *testing.T, server *fakeServer, all ...plugins.Plugin) *pluginhost.Host {
	t.Helper()
	h, err := pluginhost.New(server, quiet, all, nil)
	check(t, err)
	return h
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A trace lists the calls that plugins have had.
type trace []string

func (tr *trace) plugin(name string, startErr, stopErr error) plugins.Plugin {
	return plugins.Plugin{
		Name:  name,
		Start: func(plugins.Env) error { *tr = append(*tr, "start "+name); return startErr },
		Stop:  func() error { *tr = append(*tr, "stop "+name); return stopErr },
	}
}

func (tr *trace) expect(t *testing.T, want ...string) {
	t.Helper()
	if !slices.Equal(*tr, want) {
		t.Errorf("got %q, want %q", *tr, want)
	}
}

var errPlugin = errors.New("the plugin failed")

func TestPluginsStartInOrderAndAllStopOnceInReverse(t *testing.T) {
	t.Parallel()
	var calls trace
	h := newHost(t, new(fakeServer), calls.plugin("a", nil, nil), plugins.Plugin{Name: "bare"}, calls.plugin("b", nil, errPlugin))
	check(t, h.Start())
	if h.WantsEvents() {
		t.Error("events are wanted, though no plugin has OnEvent")
	}
	if err := h.Stop(); !errors.Is(err, errPlugin) || !strings.Contains(err.Error(), "stop plugin b") {
		t.Errorf("Stop gives %v", err)
	}
	check(t, h.Stop())
	calls.expect(t, "start a", "start b", "stop b", "stop a")
}

func TestAFailedStartStopsOnlyThePluginsBefore(t *testing.T) {
	t.Parallel()
	var calls trace
	h := newHost(t, new(fakeServer), calls.plugin("a", nil, nil), calls.plugin("b", errPlugin, nil), calls.plugin("c", nil, nil))
	if err := h.Start(); !errors.Is(err, errPlugin) || !strings.Contains(err.Error(), "start plugin b") {
		t.Errorf("Start gives %v", err)
	}
	calls.expect(t, "start a", "start b", "stop a")
}

func TestASettingGetsItsGivenValueOrElseItsDefault(t *testing.T) {
	t.Parallel()
	var calls trace
	setting := func(name string) plugins.Setting {
		return plugins.Setting{Name: name, Default: "default", Set: func(value string) error {
			calls = append(calls, name+"="+value)
			return nil
		}}
	}
	p := plugins.Plugin{Name: "Mine", Settings: []plugins.Setting{setting("Given"), setting("empty"), setting("absent")}}
	given := map[string]string{"mine.given": "Value", "mine.empty": ""}
	_, err := pluginhost.New(new(fakeServer), quiet, []plugins.Plugin{p}, given)
	check(t, err)
	calls.expect(t, "Given=Value", "empty=", "absent=default")
	if len(given) != 2 {
		t.Errorf("the caller's settings have become %v", given)
	}
}

func TestFaultyPluginsAndSettingsAreRefused(t *testing.T) {
	t.Parallel()
	refuse := func(string) error { return errPlugin }
	for want, all := range map[string][]plugins.Plugin{
		`plugin "a b": a plugin's name is`:               {{Name: "a b"}},
		`plugin "A": another plugin has the same name`:   {{Name: "a"}, {Name: "A"}},
		`plugin "a": command A.GET has no Run`:           {{Name: "a", Commands: []plugins.Command{{Name: "A.GET", Arity: 1}}}},
		`plugin "a": setting size has no Set`:            {{Name: "a", Settings: []plugins.Setting{{Name: "size"}}}},
		`plugin "a": a.size: the plugin failed`:          {{Name: "a", Settings: []plugins.Setting{{Name: "size", Set: refuse}}}},
		`unknown directive "a.size": no plugin has such`: {{Name: "a"}},
	} {
		_, err := pluginhost.New(new(fakeServer), quiet, all, map[string]string{"a.size": "1"})
		if err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

// listener returns a plugin that traces the keys of its events, and panics at the key "panic".
func (tr *trace) listener() plugins.Plugin {
	p := tr.plugin("listener", nil, nil)
	p.OnEvent = func(event plugins.Event) {
		if event.Key == "panic" {
			panic(errPlugin)
		}
		*tr = append(*tr, event.Key)
	}
	return p
}

func TestEventsComeInOrderOnceSafeAndBeforeTheStop(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		const lost = 2
		var calls trace
		synced := make(chan struct{})
		h := newHost(t, &fakeServer{waitSafe: func(seq store.Seq) error {
			<-synced
			if seq == lost {
				return errors.New("the disk failed")
			}
			return nil
		}}, calls.listener())
		check(t, h.Start())
		if !h.WantsEvents() {
			t.Error("no events are wanted")
		}
		h.Publish(plugins.Event{Key: "first"}, 1)
		h.Publish(plugins.Event{Key: "never safe"}, lost)
		h.Publish(plugins.Event{Key: "panic"}, 3)
		h.Publish(plugins.Event{Key: "last"}, 4)
		stopped := make(chan error)
		go func() { stopped <- h.Stop() }()
		synctest.Wait()
		calls.expect(t, "start listener")
		close(synced)
		check(t, <-stopped)
		calls.expect(t, "start listener", "first", "last", "stop listener")
	})
}

func TestASlowPluginMissesEventsAndIsToldHowMany(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		const published = 100_000
		var delivered, missed int
		resume := make(chan struct{})
		h := newHost(t, new(fakeServer), plugins.Plugin{Name: "slow", OnEvent: func(event plugins.Event) {
			<-resume
			delivered++
			missed += event.Missed
		}})
		check(t, h.Start())
		for i := range published - 1 {
			h.Publish(plugins.Event{Key: strconv.Itoa(i)}, 0)
		}
		close(resume)
		synctest.Wait()
		h.Publish(plugins.Event{Key: "last"}, 0)
		check(t, h.Stop())
		if missed == 0 || delivered+missed != published {
			t.Errorf("of %d events, %d were delivered and %d missed", published, delivered, missed)
		}
	})
}
