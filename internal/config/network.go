package config

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// Network holds the settings of listeners and connections.
type Network struct {
	UnixSocket     string
	UnixSocketPerm fs.FileMode
	BindSourceAddr netip.Addr // the zero value leaves the choice to the system
	EventLoops     int        // -1 leaves the choice to the server
	TCPBacklog     int
	TCPKeepAlive   int // seconds
	Timeout        int // seconds
	ProtectedMode  bool

	MaxClients   int
	clientMemory share

	TLS
}

var networkSettings = slices.Concat([]*Setting{
	{
		Name: "unixsocket", Fixed: true,
		Summary: "The path of a Unix socket to listen on.",
		value:   func(c *Config) value { return text{&c.UnixSocket} },
	},
	{
		Name: "unixsocketperm", Default: "0", Fixed: true,
		Summary: "The mode of the Unix socket, in octal. 0 leaves it to the umask.",
		value:   func(c *Config) value { return fileMode{&c.UnixSocketPerm} },
	},
	{
		Name:    "bind-source-addr",
		Summary: "The IP address from which to connect to other servers.",
		value:   func(c *Config) value { return ipAddress{&c.BindSourceAddr} },
	},
	{
		Name: "event-loops", Default: "-1", Fixed: true,
		Summary: "How many event loops serve clients on Linux. -1 means one for every two cores, up to 8, and 0 a goroutine for each client.",
		value:   func(c *Config) value { return integer{&c.EventLoops, -1, 128} },
	},
	{
		Name: "tcp-backlog", Default: "0", Fixed: true,
		Summary: "How many connections may wait to be accepted. 0 means as many as the system allows.",
		value:   func(c *Config) value { return integer{&c.TCPBacklog, 0, math.MaxInt32} },
	},
	{
		Name: "tcp-keepalive", Default: "300",
		Summary: "The silent seconds after which TCP checks that the other end is still there. 0 means never.",
		value:   func(c *Config) value { return integer{&c.TCPKeepAlive, 0, math.MaxInt32} },
	},
	{
		Name: "timeout", Default: "0",
		Summary: "The idle seconds after which a client is dropped, unless it is blocked or listening. 0 means never.",
		value:   func(c *Config) value { return integer{&c.Timeout, 0, math.MaxInt32} },
	},
	{
		Name: "protected-mode", Default: "no",
		Summary: "Whether to refuse clients from other hosts while the default user has no password.",
		value:   func(c *Config) value { return boolean{&c.ProtectedMode} },
	},
	{
		Name: "maxclients", Default: "10000",
		Summary: "How many clients may be connected at once.",
		value:   func(c *Config) value { return integer{&c.MaxClients, 1, math.MaxInt32} },
	},
	{
		Name: "maxmemory-clients", Default: "0",
		Summary: "The memory in all clients' buffers, or the percentage of maxmemory, above which the largest are dropped. 0 means no limit.",
		value:   func(c *Config) value { return &c.clientMemory },
	},
}, tlsSettings)

// ClientMemoryLimit returns maxmemory-clients in bytes.
func (c *Config) ClientMemoryLimit() int64 {
	limit := c.clientMemory.bytes + c.MaxMemory/100*int64(c.clientMemory.percent)
	if limit == 0 {
		return 0
	}
	// Below this, no client could stay long enough to raise it.
	const least = 128 << 10
	return max(limit, least)
}

// A share is a size, or else a percentage.
type share struct {
	bytes   int64
	percent int
}

func (v *share) String() string {
	if v.percent > 0 {
		return strconv.Itoa(v.percent) + "%"
	}
	return size{p: &v.bytes}.String()
}

func (v *share) Set(s string) (err error) {
	var parsed share
	if digits, ok := strings.CutSuffix(s, "%"); ok {
		err = integer{&parsed.percent, 0, 100}.Set(digits)
	} else {
		err = size{&parsed.bytes, 0}.Set(s)
	}
	if err != nil {
		return errors.New("argument must be a memory or percent value")
	}
	*v = parsed
	return nil
}

type fileMode struct{ p *fs.FileMode }

func (v fileMode) String() string { return fmt.Sprintf("%o", uint32(*v.p)) }

func (v fileMode) Set(s string) error {
	mode, err := strconv.ParseUint(s, 8, 9)
	if err != nil {
		return errors.New("argument must be an octal number between 0 and 777 inclusive")
	}
	*v.p = fs.FileMode(mode)
	return nil
}

type ipAddress struct{ p *netip.Addr }

func (v ipAddress) String() string {
	if !v.p.IsValid() {
		return ""
	}
	return v.p.String()
}

func (v ipAddress) Set(s string) error {
	ip, err := netip.ParseAddr(s)
	if err != nil && s != "" {
		return errors.New("argument must be an IP address")
	}
	*v.p = ip
	return nil
}
