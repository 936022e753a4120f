package config

import "math"

// Version is the release of Moonsett.
const Version = "0.1.0"

// Process holds the settings of the moonsett command as a service. An embedded server uses only
// those for metrics.
type Process struct {
	Daemonize    bool
	PidFile      string
	Supervised   string
	MetricsPort  int
	MetricsPprof bool
}

var processSettings = []*Setting{
	{
		Name: "daemonize", Default: "no", Fixed: true,
		Summary: "Whether the command returns once the server is ready, and leaves it running. It is ignored under a supervisor.",
		value:   func(c *Config) value { return boolean{&c.Daemonize} },
	},
	{
		Name: "pidfile", Fixed: true,
		Summary: "A file that holds the process id while the server runs.",
		value:   func(c *Config) value { return text{&c.PidFile} },
	},
	{
		Name: "supervised", Default: "no", Fixed: true,
		Summary: "The supervisor to tell when the server is ready: no, systemd, upstart, or auto to find out.",
		value:   func(c *Config) value { return choice{&c.Supervised, []string{"upstart", "systemd", "auto", "no"}} },
	},
	{
		Name: "metrics-port", Default: "0", Fixed: true,
		Summary: "The HTTP port, on the addresses of bind, for /metrics, /healthz and /readyz. It asks for no password. 0 means none.",
		value:   func(c *Config) value { return integer{&c.MetricsPort, 0, math.MaxUint16} },
	},
	{
		Name: "metrics-pprof", Default: "no", Fixed: true,
		Summary: "Whether metrics-port also serves Go's profiles, under /debug/pprof/.",
		value:   func(c *Config) value { return boolean{&c.MetricsPprof} },
	},
}
