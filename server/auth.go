package server

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/server/internal/acl"
	"github.com/moonsett/moonsett/txn/command"
)

var errNoAuth = errors.New("NOAUTH Authentication required.")

// A login is who a client is.
type login struct {
	account       atomic.Pointer[acl.Account] // any goroutine may read it
	authenticated bool
	// admitted is the user as it was when the present request came.
	admitted *acl.User
	// keysHidden is set if the latest call to be authorized may not read every key.
	keysHidden bool
	// challenge is a member's handshake that is under way, and member the id that a replica has proved with one.
	challenge *cluster.Challenge
	member    string
	// logged are the denials that the present request has put in the log.
	logged map[acl.Denial]bool
}

func (c *conn) resetLogin() {
	account := c.srv.access.users.Default()
	c.login.account.Store(account)
	c.login.authenticated = account.User().Open()
	c.login.challenge, c.login.member = nil, ""
}

func (c *conn) user() *acl.User { return c.login.account.Load().User() }

func (c *conn) userName() string { return c.user().Name() }

func (c *conn) needsAuth() bool { return !c.login.authenticated && !c.user().Open() }

// ReadsAllKeys implements command.Client, for the call that is running.
func (c *conn) ReadsAllKeys() bool { return !c.login.keysHidden }

// permits is authorize with no trace in any log.
func (c *conn) permits(call *command.Call) bool {
	return c.user().Check(call.Command, call.Args).Reason == acl.Allowed
}

// authorize returns why the client has no right to make a call, if so.
func (c *conn) authorize(call *command.Call) error {
	if call.Source == command.FromClient {
		c.login.logged = nil
	}
	if c.needsAuth() && !call.Command.Is(command.NoAuth) {
		return errNoAuth
	}
	verdict := c.user().Check(call.Command, call.Args)
	c.login.keysHidden = !verdict.ReadsAllKeys
	if verdict.Reason == acl.Allowed {
		return nil
	}
	c.logDenial(call.Source, verdict.Reason, verdict.Object, c.userName())
	return denialError(call, verdict.Reason)
}

func denialError(call *command.Call, reason acl.Reason) error {
	switch call.Source {
	case command.FromScript:
		return errors.New("ERR The user executing the script can't " + [...]string{
			acl.BadCommand: "run this command or subcommand",
			acl.BadKey:     "access at least one of the keys mentioned in the command arguments",
			acl.BadChannel: "publish to the channel mentioned in the command",
		}[reason])
	case command.FromMulti:
		return errors.New("NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. " +
			"This command is no longer allowed for the following reason: no permission to " + [...]string{
			acl.BadCommand: "execute the command or subcommand",
			acl.BadKey:     "touch the specified keys",
			acl.BadChannel: "access one of the channels used as arguments",
		}[reason])
	}
	if reason == acl.BadCommand {
		return fmt.Errorf("NOPERM this user has no permissions to run the '%s' command", call.Command.Name)
	}
	return fmt.Errorf("NOPERM this user has no permissions to access one of the %ss used as arguments", reason)
}

// logDenial does not wait for the commit, which may never come. A request counts
// each denial once, so that a transaction which runs again does not count anew.
func (c *conn) logDenial(source command.Source, reason acl.Reason, object, user string) {
	const maxName, maxRemembered = 1 << 10, 1 << 10
	cut := func(s string) string { return strings.Clone(s[:min(len(s), maxName)]) }
	denial := acl.Denial{Reason: reason, Context: "toplevel", Object: cut(object), User: cut(user)}
	if source == command.FromScript {
		denial.Context = "lua"
	} else if c.multi != nil {
		denial.Context = "multi"
	}
	// Every wrong password counts, and a transaction with AUTH runs only once.
	if reason != acl.BadPassword && len(c.login.logged) < maxRemembered {
		if c.login.logged[denial] {
			return
		}
		if c.login.logged == nil {
			c.login.logged = map[acl.Denial]bool{}
		}
		c.login.logged[denial] = true
	}
	c.publishStatus()
	c.srv.access.log.Add(denial, c.describe(), c.srv.config.Load().ACLLogMaxLen)
}

func (c *conn) auth(call *command.Call) (err error) {
	switch {
	case len(call.Args) > 3:
		err = command.ErrSyntax
	case len(call.Args) == 3:
		err = c.logIn(call.Args[1], call.Args[2])
	case c.srv.access.users.Default().User().NoPass():
		err = errors.New("ERR AUTH <password> called without any password configured for the default user. " +
			"Are you sure your configuration is correct?")
	default:
		err = c.logIn(acl.DefaultUser, call.Args[1])
	}
	if err != nil {
		return err
	}
	return call.OK()
}

func (c *conn) logIn(user, password string) error {
	account := c.srv.access.users.Authenticate(user, password)
	if account == nil {
		object := "auth"
		if c.multi == nil {
			object = c.call.Args[0]
		}
		c.logDenial(command.FromClient, acl.BadPassword, object, user)
		return errors.New("WRONGPASS invalid username-password pair or user is disabled.")
	}
	c.login.account.Store(account)
	c.login.authenticated = true
	if account.Removed() {
		c.quitting = true // whoever removed it just now may have missed this client
	}
	return nil
}

// outlivesRights reports whether the client's user is gone, or may not have one
// of its subscriptions. Any goroutine may call it.
func (c *conn) outlivesRights() bool {
	account := c.login.account.Load()
	c.mu.Lock()
	defer c.mu.Unlock()
	for kind, names := range c.subscriptions {
		for name := range names {
			if !account.User().MayListen(name, message.Kind(kind) == message.Pattern) {
				return true
			}
		}
	}
	return account.Removed()
}
