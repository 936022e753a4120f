package config

import (
	"fmt"
	"math"
)

// An option is a part of a Sentinel or a Monitor that a command can change. Most are named
// as their directives are. The monitor line has two: "address", as "host port", and "quorum".

// Options returns the sentinel's own options, by name.
func (s *Sentinel) Options() map[string]string { return optionsOf(s.fields()) }

// Set changes one of them.
func (s *Sentinel) Set(option, text string) error { return setOption(s.fields(), option, text) }

// Options returns the monitor's options, by name.
func (m *Monitor) Options() map[string]string { return optionsOf(m.options()) }

// Set changes one of them.
func (m *Monitor) Set(option, text string) error { return setOption(m.options(), option, text) }

func (m *Monitor) options() map[string]value {
	all := m.fields()
	all["address"], all["quorum"] = address{&m.Address}, integer{&m.Quorum, 1, math.MaxInt32}
	return all
}

func optionsOf(values map[string]value) map[string]string {
	options := map[string]string{}
	for name, v := range values {
		options[name] = v.String()
	}
	return options
}

func setOption(values map[string]value, option, text string) error {
	if v := values[option]; v != nil {
		return v.Set(text)
	}
	return fmt.Errorf("unknown option %q", option)
}
