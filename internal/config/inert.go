package config

import (
	"maps"
	"math"
	"strings"
)

// inertSettings tune how Redis lays out, frees or sends its data. Config files and
// programs set them, so they are checked and kept, but they have no effect.
func inertSettings() (settings []*Setting) {
	number := func(s string) (value, error) { return parsed(integer{new(int), math.MinInt, math.MaxInt}, s) }
	bytes := func(s string) (value, error) { return parsed(size{new(int64), 0}, s) }
	flag := func(s string) (value, error) { return parsed(boolean{new(bool)}, s) }
	for _, s := range []struct {
		name, initial string
		parse         func(string) (value, error)
	}{
		{"hash-max-listpack-entries", "512", number},
		{"hash-max-listpack-value", "64", bytes},
		{"list-max-listpack-size", "-2", number},
		{"list-compress-depth", "0", number},
		{"set-max-intset-entries", "512", number},
		{"zset-max-listpack-entries", "128", number},
		{"zset-max-listpack-value", "64", bytes},
		{"hll-sparse-max-bytes", "3000", bytes},
		{"stream-node-max-bytes", "4096", bytes},
		{"repl-diskless-sync", "yes", flag},
		{"repl-disable-tcp-nodelay", "no", flag},
		{"replica-lazy-flush", "no", flag},
		{"activerehashing", "yes", flag},
		{"lazyfree-lazy-eviction", "no", flag},
		{"lazyfree-lazy-expire", "no", flag},
		{"lazyfree-lazy-server-del", "no", flag},
		{"lazyfree-lazy-user-del", "no", flag},
		{"lazyfree-lazy-user-flush", "no", flag},
	} {
		setting := &Setting{
			Name: s.name, Default: s.initial, Summary: "Is accepted, and has no effect.",
			value: func(c *Config) value { return inert{c, s.name, s.parse} },
		}
		if old := strings.NewReplacer("listpack", "ziplist", "replica-", "slave-").Replace(s.name); old != s.name {
			setting.Alias = old
		}
		settings = append(settings, setting)
	}
	return settings
}

func parsed(v value, s string) (value, error) { return v, v.Set(s) }

type inert struct {
	c     *Config
	name  string
	parse func(string) (value, error)
}

func (v inert) String() string { return v.c.inert[v.name] }

func (v inert) Set(s string) error {
	checked, err := v.parse(s)
	if err != nil {
		return err
	}
	values := map[string]string{}
	maps.Copy(values, v.c.inert)
	values[v.name], v.c.inert = checked.String(), values
	return nil
}
