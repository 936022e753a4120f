// Package options keeps a sentinel's options, which come from its config file and from commands.
// For each option the later of the two wins. The config file is never rewritten, so the sentinel
// saves what that last said, and takes a difference for an edit.
//
// Some options are shared by the group. A sentinel passes such a one on once, when it is set, and
// otherwise takes the group's value. So sentinels that disagree do not keep undoing each other.
package options

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/safefile"
)

// FileName is the name of the file, in the member's folder.
const FileName = "sentinel.json"

const (
	format        = 1
	addressOption = "address"
	// ownOptions stands in place of a primary's name, for the options of the sentinel itself.
	ownOptions = ""
)

// A Store holds the options. It saves each change, and only then puts it into effect. It is not
// safe for concurrent use.
type Store struct {
	path  string
	file  config.Sentinel
	apply func(config.Sentinel)
	saved state
}

// Open reads the options that are saved in dir, and takes in the edits made since to the config
// file, which says file. apply is given the settings that result, now and after each change.
func Open(dir string, file config.Sentinel, apply func(config.Sentinel)) (*Store, error) {
	s := &Store{path: filepath.Join(dir, FileName), file: file, apply: apply}
	text, err := os.ReadFile(s.path)
	if err == nil {
		err = json.Unmarshal(text, &s.saved)
	}
	switch {
	case s.saved.Format > format:
		return nil, fmt.Errorf("%s has format %d, and this Moonsett reads up to %d: use a newer release", s.path, s.saved.Format, format)
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("read %s, without which only the config file counts: %w", s.path, err)
	}
	lines := table{ownOptions: file.Options()}
	for _, m := range file.Monitors {
		lines[m.Name] = m.Options()
	}
	if err := s.change(func(next *state) { next.applyFile(lines) }); err != nil {
		return nil, fmt.Errorf("%s: %w", s.path, err)
	}
	return s, nil
}

func (s *Store) change(edit func(*state)) error {
	next := state{format, s.saved.File, s.saved.Now.clone(), s.saved.Pending.clone()}
	edit(&next)
	settings, err := next.Now.settings(s.file)
	if err == nil && !reflect.DeepEqual(next, s.saved) {
		err = s.write(next)
	}
	if err != nil {
		return err
	}
	s.saved = next
	s.apply(settings)
	return nil
}

func (s *Store) write(content state) error {
	return safefile.Write(s.path, func(w io.Writer) error { return json.NewEncoder(w).Encode(content) })
}

// Flush writes the file again.
func (s *Store) Flush() error { return s.write(s.saved) }

// AddMonitor adds a primary, whose address is pending until ConfirmAddress.
func (s *Store) AddMonitor(m config.Monitor) error {
	return s.change(func(next *state) {
		next.add(m.Name, m.Options())
		next.Pending.set(m.Name, addressOption, m.Options()[addressOption])
	})
}

// RemoveMonitor removes a primary with all its options.
func (s *Store) RemoveMonitor(name string) error {
	return s.change(func(next *state) { next.remove(name) })
}

// Set changes options of a primary, as ParseSet returns them. It passes over those that have no effect.
func (s *Store) Set(name string, changes [][]string) error {
	return s.change(func(next *state) {
		for _, change := range changes {
			if hasKey(next.Now[name], change[0]) {
				next.set(name, change[0], change[1])
			}
		}
	})
}

// SetOwn changes an option of the sentinel itself.
func (s *Store) SetOwn(option, value string) error {
	return s.change(func(next *state) { next.set(ownOptions, option, value) })
}

// IsAddressPending reports whether a monitor's address has come from AddMonitor, and is not yet confirmed.
func (s *Store) IsAddressPending(m config.Monitor) bool {
	return s.saved.Pending[m.Name][addressOption] == m.Options()[addressOption]
}

// ConfirmAddress ends that, unless the monitor has been given another address meanwhile.
func (s *Store) ConfirmAddress(m config.Monitor) error {
	return s.change(func(next *state) {
		if s.IsAddressPending(m) {
			delete(next.Pending[m.Name], addressOption)
		}
	})
}

// Unshared returns a copy of those of a primary's shared options that the group has yet to be told.
func (s *Store) Unshared(name string) map[string]string {
	pending := maps.Clone(s.saved.Pending[name])
	delete(pending, addressOption)
	return pending
}

// AdoptShared notes that the group has been told the options in sent, and takes the group's
// values for all that a command has not set again meanwhile.
func (s *Store) AdoptShared(name string, sent map[string]string, group topology.Watch) error {
	return s.change(func(next *state) {
		maps.DeleteFunc(next.Pending[name], func(option, value string) bool { return sent[option] == value })
		for option, value := range Shared(group) {
			if hasKey(next.Now, name) && !hasKey(next.Pending[name], option) {
				next.Now.set(name, option, value)
			}
		}
	})
}

func hasKey[V any](m map[string]V, key string) bool {
	_, ok := m[key]
	return ok
}
