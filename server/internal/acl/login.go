package acl

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/txn/command"
)

// A Client is a connection whose commands need rights.
type Client interface {
	Login() *Login
	// InMulti reports whether it is queueing or running a transaction.
	InMulti() bool
	// Describe returns its line in CLIENT LIST.
	Describe() string
	// Subscriptions returns the channels or patterns that it listens to. Any goroutine may call it.
	Subscriptions(message.Kind) []string
	// Quit closes it after its reply.
	Quit()
	// DisconnectIf follows every change to the users. It closes the connections that are unwanted
	// now, and holds back the reply for requests that have begun with older rights.
	DisconnectIf(unwanted func(Client) bool)
}

// A Login is who a client is. It belongs to the client's goroutine, except for User.
type Login struct {
	account       atomic.Pointer[Account]
	authenticated bool
	// keysHidden is set if the latest call to be authorized may not read every key.
	keysHidden bool
	// logged are the denials that the present request has put in the log.
	logged map[Denial]bool
}

// User returns the client's user, with its present rights. Any goroutine may call it.
func (l *Login) User() *User { return l.account.Load().User() }

// NeedsAuth reports whether the client has yet to give a password.
func (l *Login) NeedsAuth() bool { return !l.authenticated && !l.User().Open() }

// ReadsAllKeys reports whether the call that was last authorized may read any key.
func (l *Login) ReadsAllKeys() bool { return !l.keysHidden }

// TakeOver makes the client whoever other is.
func (l *Login) TakeOver(other *Login) { l.become(other.account.Load(), other.authenticated) }

func (l *Login) become(account *Account, authenticated bool) {
	l.account.Store(account)
	l.authenticated = authenticated
}

// Check returns why the client has no right to make a call, if so, and leaves no trace in the log.
func (l *Login) Check(call *command.Call) error {
	if reason := l.User().Check(call.Command, call.Args).Reason; reason != Allowed {
		return denialError(call, reason)
	}
	return nil
}

// LogOut makes a client the default user, as a new one is.
func (a *Access) LogOut(l *Login) {
	account := a.users.Default()
	l.become(account, account.User().Open())
}

// LogInAsReplica makes a client a user that may only replicate, and that no ACL command can reach.
func (a *Access) LogInAsReplica(l *Login) error {
	account, err := NewRegistry("").Set(a.ruleContext(a.settings()), "(member)", []string{"on", "+replconf", "+psync"})
	if err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	l.become(account, true)
	return nil
}

// AuthCommand returns AUTH.
func (a *Access) AuthCommand() *command.Command {
	const flags = command.Handshake | command.Irreversible | command.NeedsNoData | command.OverMaxClients
	return &command.Command{
		Name: "auth", Arity: -2, Flags: flags, Run: command.On(a.auth), Redact: command.RedactFrom(1),
		Syntax: "[username] password", Summary: "Authenticates the connection.",
	}
}

func (a *Access) auth(c Client, call *command.Call) (err error) {
	switch {
	case len(call.Args) > 3:
		err = command.ErrSyntax
	case len(call.Args) == 3:
		err = a.LogIn(c, call, call.Args[1], call.Args[2])
	case a.users.Default().User().NoPass():
		err = errors.New("ERR AUTH <password> called without any password configured for the default user. " +
			"Are you sure your configuration is correct?")
	default:
		err = a.LogIn(c, call, DefaultUser, call.Args[1])
	}
	if err != nil {
		return err
	}
	return call.OK()
}

// LogIn checks the password that a call gives, and makes the client that user.
func (a *Access) LogIn(c Client, call *command.Call, user, password string) error {
	account := a.users.Authenticate(user, password)
	if account == nil {
		object := "auth"
		if !c.InMulti() {
			object = call.Args[0]
		}
		a.logDenial(c, command.FromClient, Denial{Reason: BadPassword, Object: object, User: user})
		return errors.New("WRONGPASS invalid username-password pair or user is disabled.")
	}
	c.Login().become(account, true)
	if account.Removed() {
		c.Quit() // whoever removed it just now may have missed this client
	}
	return nil
}
