package server

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"

	"github.com/moonsett/moonsett/internal/command"
)

const defaultUser = "default"

var errNoAuth = errors.New("NOAUTH Authentication required.")

func (c *conn) needsAuth() bool { return !c.authenticated && c.srv.config.Load().RequirePass != "" }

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
	c.authenticated = true
	return nil
}
