package options

import (
	"maps"
	"os"
	"testing"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// open returns a store whose config file has no monitors, and the settings that it keeps in effect.
func open(t *testing.T, dir string) (*Store, *config.Sentinel) {
	t.Helper()
	settings := new(config.Sentinel)
	s, err := Open(dir, config.Sentinel{Only: true}, func(now config.Sentinel) { *settings = now })
	must(t, err)
	return s, settings
}

func monitorAt(address string) config.Monitor {
	m := config.NewMonitor("main")
	m.Address, m.Quorum = address, 2
	return m
}

func TestAChangeTakesEffectOnlyOnceItIsSaved(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s, settings := open(t, dir)
	must(t, s.AddMonitor(monitorAt("10.0.0.1:6379")))
	changes, err := ParseSet([]string{"QUORUM", "3", "rename-command", "a", "b"})
	must(t, err)
	must(t, s.Set("main", changes))
	if _, restarted := open(t, dir); restarted.Find("main").Quorum != 3 {
		t.Errorf("after a restart the settings are %+v", restarted)
	}
	must(t, os.RemoveAll(dir))
	if err := s.RemoveMonitor("main"); err == nil || settings.Find("main") == nil {
		t.Errorf("a change that cannot be saved gives %v, and the settings %+v", err, settings)
	}
}

func TestWhatIsSetDuringARoundStaysPending(t *testing.T) {
	t.Parallel()
	s, settings := open(t, t.TempDir())
	first, second := monitorAt("10.0.0.1:6379"), monitorAt("10.0.0.2:6379")
	must(t, s.AddMonitor(first))
	sent := s.Unshared("main")
	must(t, s.AddMonitor(second))
	must(t, s.Set("main", [][]string{{"quorum", "3"}}))

	must(t, s.AdoptShared("main", sent, topology.Watch{Quorum: 2, DownAfter: time.Second, FailoverTimeout: time.Minute}))
	if m := settings.Find("main"); m.Quorum != 3 || m.DownAfter != 1000 || !maps.Equal(s.Unshared("main"), map[string]string{"quorum": "3"}) {
		t.Errorf("the monitor is %+v, with %v unshared", m, s.Unshared("main"))
	}
	must(t, s.ConfirmAddress(first))
	if !s.IsAddressPending(second) {
		t.Error("the old address has confirmed the new one")
	}
	must(t, s.ConfirmAddress(second))
	if s.IsAddressPending(second) {
		t.Error("the address is still pending")
	}
}
