package cluster

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/safefile"
)

// A sentinel's options come from its config file and from commands, and for each the later
// word wins. The config file is never rewritten, so the sentinel saves what that last said,
// and takes a difference for an edit.
//
// Some options are the group's. A sentinel passes such a one on once, when it is set, and
// otherwise takes the group's value. So sentinels that disagree do not keep undoing each other.

const (
	optionsFile   = "sentinel.json"
	optionsFormat = 1
	addressOption = "address"
	// ownOptions stands in place of a primary's name, for the options of the sentinel itself.
	ownOptions = ""
)

// options holds values by the name of a primary, and then by that of the option.
type options map[string]map[string]string

// MarshalJSON quotes each name and value as Go does, since JSON would replace bytes that are not UTF-8.
func (o options) MarshalJSON() ([]byte, error) {
	quoted := map[string]map[string]string{}
	for name, values := range o {
		for option, value := range values {
			options(quoted).set(escape(name), option, escape(value))
		}
	}
	return json.Marshal(quoted)
}

func escape(s string) string {
	quoted := strconv.Quote(s)
	return quoted[1 : len(quoted)-1]
}

// UnmarshalJSON is the opposite of MarshalJSON.
func (o *options) UnmarshalJSON(text []byte) error {
	var quoted map[string]map[string]string
	err := json.Unmarshal(text, &quoted)
	unescape := func(s string) string {
		plain, failure := strconv.Unquote(`"` + s + `"`)
		err = cmp.Or(err, failure)
		return plain
	}
	*o = options{}
	for name, values := range quoted {
		for option, value := range values {
			o.set(unescape(name), option, unescape(value))
		}
	}
	return err
}

func (o options) clone() options {
	next := options{}
	for name, values := range o {
		next[name] = maps.Clone(values)
	}
	return next
}

func (o options) set(name, option, value string) {
	if o[name] == nil {
		o[name] = map[string]string{}
	}
	o[name][option] = value
}

// savedOptions is the content of optionsFile.
type savedOptions struct {
	Format int
	// File is what the config file said at the last start, and Now is what is in effect.
	File, Now options
	// Pending is those of the group's that it has yet to be told, and an address from
	// SENTINEL MONITOR that is yet to be found among its servers.
	Pending options
}

// sharedOptions returns those that are the group's.
func sharedOptions(w topology.Watch) map[string]string {
	return map[string]string{
		"quorum":                  strconv.Itoa(w.Quorum),
		"down-after-milliseconds": strconv.FormatInt(w.DownAfter.Milliseconds(), 10),
		"failover-timeout":        strconv.FormatInt(w.FailoverTimeout.Milliseconds(), 10),
	}
}

func (s *savedOptions) set(name, option, value string) {
	s.Now.set(name, option, value)
	if hasKey(sharedOptions(topology.Watch{}), option) {
		s.Pending.set(name, option, value)
	}
}

// setChanged sets the options whose values are not as they were.
func (s *savedOptions) setChanged(name string, was, is map[string]string) {
	for option, value := range is {
		if value != was[option] {
			s.set(name, option, value)
		}
	}
}

// add begins a primary's options anew. The defaults among them are not passed on to the group.
func (s *savedOptions) add(name string, values map[string]string) {
	s.remove(name)
	s.Now[name] = maps.Clone(values)
	s.setChanged(name, new(config.NewMonitor(name)).Options(), values)
}

func (s *savedOptions) remove(name string) {
	delete(s.Now, name)
	delete(s.Pending, name)
}

// heed takes in the edits that have been made to the config file.
func (s *savedOptions) heed(file options) {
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

// settings returns those of a config file, with the options in place of its own.
func (o options) settings(file config.Sentinel) (config.Sentinel, error) {
	s := file
	s.Monitors = nil
	for _, name := range slices.Sorted(maps.Keys(o)) {
		m := config.NewMonitor(name)
		set := m.Set
		if name == ownOptions {
			set = s.Set
		}
		for option, value := range o[name] {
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

func (n *Node) optionsPath() string { return filepath.Join(n.dir.Path(), optionsFile) }

func (n *Node) loadOptions() error {
	s, path := &n.sentinel, n.optionsPath()
	s.mu.Lock()
	defer s.mu.Unlock()
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &s.saved)
	}
	switch {
	case s.saved.Format > optionsFormat:
		return fmt.Errorf("%s has format %d, and this Moonsett reads up to %d: use a newer release", path, s.saved.Format, optionsFormat)
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("read %s, without which only the config file counts: %w", path, err)
	}
	if err := n.dir.RemoveDrafts(optionsFile); err != nil {
		return err
	}
	file := options{ownOptions: s.file.Options()}
	for _, m := range s.file.Monitors {
		file[m.Name] = m.Options()
	}
	if err := n.changeOptionsLocked(func(saved *savedOptions) { saved.heed(file) }); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// changeOptionsLocked saves a change, and only then puts it into effect. The caller holds the sentinel's mu.
func (n *Node) changeOptionsLocked(change func(*savedOptions)) error {
	s := &n.sentinel
	next := savedOptions{optionsFormat, s.saved.File, s.saved.Now.clone(), s.saved.Pending.clone()}
	change(&next)
	settings, err := next.Now.settings(s.file)
	if err == nil && !reflect.DeepEqual(next, s.saved) {
		err = n.saveOptions(next)
	}
	if err != nil {
		return err
	}
	s.saved = next
	n.host.SetSentinel(settings)
	return nil
}

func (n *Node) saveOptions(saved savedOptions) error {
	return safefile.Write(n.optionsPath(), func(w io.Writer) error { return json.NewEncoder(w).Encode(saved) })
}

func (n *Node) changeOptions(change func(*savedOptions)) error {
	n.sentinel.mu.Lock()
	defer n.sentinel.mu.Unlock()
	return n.changeOptionsLocked(change)
}

// pending returns a copy of a primary's pending options.
func (n *Node) pending(name string) map[string]string {
	n.sentinel.mu.Lock()
	defer n.sentinel.mu.Unlock()
	return maps.Clone(n.sentinel.saved.Pending[name])
}

// settleAddress notes that a monitor's address needs no more following up.
func (n *Node) settleAddress(m config.Monitor) error {
	return n.changeOptions(func(saved *savedOptions) {
		if saved.Pending[m.Name][addressOption] == m.Options()[addressOption] {
			delete(saved.Pending[m.Name], addressOption)
		}
	})
}

// shareOptions passes on those of a primary that are pending, and takes the group's for the rest.
func (n *Node) shareOptions(ctx context.Context, m config.Monitor) error {
	sent := n.pending(m.Name)
	delete(sent, addressOption)
	if len(sent) > 0 {
		values := sharedOptions(n.freshView().Shards[m.Name].Watch)
		maps.Copy(values, sent)
		for option, value := range values {
			if err := m.Set(option, value); err != nil {
				return fmt.Errorf("%s: %w", option, err)
			}
		}
		if err := n.propose(ctx, topology.SetWatch{Shard: m.Name, Watch: watchOf(m)}); err != nil {
			return err
		}
	}
	shard, known := n.view.Load().Shards[m.Name]
	if !known || len(sent) == 0 && shard.Watch == watchOf(m) {
		return nil
	}
	return n.changeOptions(func(saved *savedOptions) {
		// A command may have come meanwhile.
		maps.DeleteFunc(saved.Pending[m.Name], func(option, value string) bool { return sent[option] == value })
		for option, value := range sharedOptions(shard.Watch) {
			if hasKey(saved.Now, m.Name) && !hasKey(saved.Pending[m.Name], option) {
				saved.Now.set(m.Name, option, value)
			}
		}
	})
}
