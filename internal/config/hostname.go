package config

import (
	"errors"
	"strings"
)

// IsHost reports whether s could be an IP address or the name of a host. Such text
// is safe within a line of CLUSTER NODES, of INFO or of a redirect.
func IsHost(s string) bool {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.:%"
	return s != "" && len(s) < 256 && strings.Trim(s, allowed) == ""
}

// A hostName is empty, or passes IsHost.
type hostName struct{ p *string }

func (v hostName) String() string { return *v.p }

func (v hostName) Set(s string) error {
	if s != "" && !IsHost(s) {
		return errors.New("argument must be an IP address or a host name")
	}
	*v.p = s
	return nil
}
