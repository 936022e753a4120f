// Package settings holds the configuration of a running server, and has CONFIG.
package settings

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/txn/command"
)

// A Host is the server that the settings are of.
type Host interface {
	// CheckTLS returns why the certificates that cfg names cannot be used, if so.
	CheckTLS(cfg *config.Config) error
	// Reconfigure puts the outcome of a CONFIG SET into effect.
	Reconfigure(old, cfg *config.Config)
	// UserIsAsDeclared reports whether a line of the config file still describes its user.
	UserIsAsDeclared(config.UserLine) bool
	ResetStats()
}

// A Client is whoever sends a command that a directive may hold back.
type Client interface {
	// IsLocal reports whether it is on the server's own host.
	IsLocal() bool
}

// Live is the configuration in force. Each change replaces it with a copy, so a reader
// needs no lock. It is safe for concurrent use.
type Live struct {
	host    Host
	current atomic.Pointer[config.Config]
	mu      sync.Mutex // serializes changes
}

// New starts from cfg.
func New(host Host, cfg *config.Config) *Live {
	l := &Live{host: host}
	l.current.Store(cfg)
	return l
}

// Load returns the settings, which must not be changed.
func (l *Live) Load() *config.Config { return l.current.Load() }

// Record changes settings that only describe what has happened, such as replicaof after a
// failover. The host is not told.
func (l *Live) Record(change func(*config.Config)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	cfg := *l.Load()
	change(&cfg)
	l.current.Store(&cfg)
}

// Enables reports whether the value of an enable- directive covers the client of a call.
func Enables(permission string, call *command.Call) bool {
	return permission == "yes" || permission == "local" && call.Session.Client.(Client).IsLocal()
}

// Restrict keeps a command to the clients that a directive allows. cmd may be nil.
func Restrict(cmd *command.Command, directive, permission string) {
	if cmd == nil {
		return
	}
	refusal := fmt.Errorf(`ERR %s command not allowed. If the %s option is set to "local", you can run it from a local connection, `+
		"otherwise you need to set this option in the configuration file, and then restart the server.",
		strings.ToUpper(strings.ReplaceAll(cmd.Name, "|", " ")), directive)
	run := cmd.Run
	cmd.Run = func(call *command.Call) error {
		if !Enables(permission, call) {
			return refusal
		}
		return run(call)
	}
}
