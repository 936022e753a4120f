package options

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
)

// A table holds values by the name of a primary, and then by that of the option.
type table map[string]map[string]string

// MarshalJSON quotes each name and value as Go does, since JSON would replace bytes that are not UTF-8.
func (t table) MarshalJSON() ([]byte, error) {
	quoted := table{}
	for name, values := range t {
		for option, value := range values {
			quoted.set(escape(name), option, escape(value))
		}
	}
	return json.Marshal(map[string]map[string]string(quoted))
}

func escape(s string) string {
	quoted := strconv.Quote(s)
	return quoted[1 : len(quoted)-1]
}

// UnmarshalJSON reads the JSON, and unquotes each name and value.
func (t *table) UnmarshalJSON(text []byte) error {
	var quoted map[string]map[string]string
	err := json.Unmarshal(text, &quoted)
	unescape := func(s string) string {
		plain, failure := strconv.Unquote(`"` + s + `"`)
		err = cmp.Or(err, failure)
		return plain
	}
	*t = table{}
	for name, values := range quoted {
		for option, value := range values {
			t.set(unescape(name), option, unescape(value))
		}
	}
	return err
}

func (t table) clone() table {
	next := table{}
	for name, values := range t {
		next[name] = maps.Clone(values)
	}
	return next
}

func (t table) set(name, option, value string) {
	if t[name] == nil {
		t[name] = map[string]string{}
	}
	t[name][option] = value
}

// A state is the content of the file.
type state struct {
	Format int
	// File is what the config file said at the last start, and Now is what is in effect.
	File, Now table
	// Pending holds the shared options that the group has yet to be told, and an address from
	// SENTINEL MONITOR that is yet to be found among its servers.
	Pending table
}

// Shared returns the options that the whole group shares, with their values in w.
func Shared(w topology.Watch) map[string]string {
	return map[string]string{
		"quorum":                  strconv.Itoa(w.Quorum),
		"down-after-milliseconds": strconv.FormatInt(w.DownAfter.Milliseconds(), 10),
		"failover-timeout":        strconv.FormatInt(w.FailoverTimeout.Milliseconds(), 10),
	}
}

func (s *state) set(name, option, value string) {
	s.Now.set(name, option, value)
	if hasKey(Shared(topology.Watch{}), option) {
		s.Pending.set(name, option, value)
	}
}

// setChanged sets the options whose values are not as they were.
func (s *state) setChanged(name string, was, is map[string]string) {
	for option, value := range is {
		if value != was[option] {
			s.set(name, option, value)
		}
	}
}

// add begins a primary's options anew. The defaults among them are not passed on to the group.
func (s *state) add(name string, values map[string]string) {
	s.remove(name)
	s.Now[name] = maps.Clone(values)
	s.setChanged(name, new(config.NewMonitor(name)).Options(), values)
}

func (s *state) remove(name string) {
	delete(s.Now, name)
	delete(s.Pending, name)
}

// applyFile takes in the edits that have been made to the config file.
func (s *state) applyFile(file table) {
	for name := range s.File {
		if !hasKey(file, name) {
			s.remove(name)
		}
	}
	for name, is := range file {
		switch was := s.File[name]; {
		case maps.Equal(was, is):
		case was == nil || !hasKey(s.Now, name):
			s.add(name, is)
		default:
			s.setChanged(name, was, is)
			if was[addressOption] != is[addressOption] {
				delete(s.Pending[name], addressOption)
			}
		}
	}
	s.File = file
}

// settings returns the settings of a config file, with the table's values in place of the file's.
func (t table) settings(file config.Sentinel) (config.Sentinel, error) {
	s := file
	s.Monitors = nil
	for _, name := range slices.Sorted(maps.Keys(t)) {
		m := config.NewMonitor(name)
		set := m.Set
		if name == ownOptions {
			set = s.Set
		}
		for option, value := range t[name] {
			if err := set(option, value); err != nil {
				return s, fmt.Errorf("%s: %w", option, err)
			}
		}
		if lines := file.Find(name); lines != nil {
			m.NotificationScript, m.ReconfigScript = lines.NotificationScript, lines.ReconfigScript
		}
		if name != ownOptions {
			s.Monitors = append(s.Monitors, m)
		}
	}
	if !s.Only && len(s.Monitors) > 1 {
		return s, errors.New("a server that holds data can monitor only its own primary")
	}
	return s, nil
}
