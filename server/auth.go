package server

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"

	"github.com/moonsett/moonsett/internal/command"
	"github.com/moonsett/moonsett/internal/config"
)

const defaultUser = "default"

var errNoAuth = errors.New("NOAUTH Authentication required.")

// accessControl holds the users.
type accessControl struct{}

// open reads the users that the settings give.
func (*accessControl) open(*Server, *config.Config) error { return nil }

// configure follows a CONFIG SET.
func (*accessControl) configure(_, _ *config.Config) {}

func (*accessControl) hasUser(name string) bool { return name == defaultUser }

func (*Server) accessCommands() []*command.Command { return nil }

// A login is who a client is.
type login struct{ authenticated bool }

func (c *conn) resetLogin() { c.login.authenticated = c.srv.config.Load().RequirePass == "" }

func (*conn) userName() string { return defaultUser }

func (c *conn) needsAuth() bool {
	return !c.login.authenticated && c.srv.config.Load().RequirePass != ""
}

// permits is authorize with no trace in any log.
func (c *conn) permits(call *command.Call) bool { return c.authorize(call) == nil }

// authorize returns why the client has no right to make a call, if so.
func (c *conn) authorize(call *command.Call) error {
	if c.needsAuth() && !call.Command.Is(command.NoAuth) {
		return errNoAuth
	}
	return nil
}

func (c *conn) auth(call *command.Call) (err error) {
	switch {
	case len(call.Args) > 3:
		err = command.ErrSyntax
	case len(call.Args) == 3:
		err = c.logIn(call.Args[1], call.Args[2])
	case call.Config.RequirePass == "":
		err = errors.New("ERR AUTH <password> called without any password configured for the default user. " +
			"Are you sure your configuration is correct?")
	default:
		err = c.logIn(defaultUser, call.Args[1])
	}
	if err != nil {
		return err
	}
	return call.OK()
}

func (c *conn) logIn(user, password string) error {
	// Comparing hashes hides the length of the password too.
	required := c.srv.config.Load().RequirePass
	got, want := sha256.Sum256([]byte(password)), sha256.Sum256([]byte(required))
	if user != defaultUser || required != "" && subtle.ConstantTimeCompare(got[:], want[:]) != 1 {
		return errors.New("WRONGPASS invalid username-password pair or user is disabled.")
	}
	c.login.authenticated = true
	return nil
}

// ReadsAllKeys implements command.Client.
func (*conn) ReadsAllKeys() bool { return true }
