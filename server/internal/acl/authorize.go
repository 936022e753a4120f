package acl

import (
	"errors"
	"fmt"
	"strings"

	"github.com/moonsett/moonsett/txn/command"
)

var errNoAuth = errors.New("NOAUTH Authentication required.")

// Authorize returns why the client has no right to make a call, if so, and logs the denial.
func (a *Access) Authorize(c Client, call *command.Call) error {
	l := c.Login()
	if call.Source == command.FromClient {
		l.logged = nil
	}
	if l.NeedsAuth() && !call.Command.Is(command.NoAuth) {
		return errNoAuth
	}
	verdict := l.User().Check(call.Command, call.Args)
	l.keysHidden = !verdict.ReadsAllKeys
	if verdict.Reason == Allowed {
		return nil
	}
	a.logDenial(c, call.Source, Denial{Reason: verdict.Reason, Object: verdict.Object, User: l.User().Name()})
	return denialError(call, verdict.Reason)
}

func denialError(call *command.Call, reason Reason) error {
	switch call.Source {
	case command.FromScript:
		return errors.New("ERR The user executing the script can't " + [...]string{
			BadCommand: "run this command or subcommand",
			BadKey:     "access at least one of the keys mentioned in the command arguments",
			BadChannel: "publish to the channel mentioned in the command",
		}[reason])
	case command.FromMulti:
		return errors.New("NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. " +
			"This command is no longer allowed for the following reason: no permission to " + [...]string{
			BadCommand: "execute the command or subcommand",
			BadKey:     "touch the specified keys",
			BadChannel: "access one of the channels used as arguments",
		}[reason])
	}
	if reason == BadCommand {
		return fmt.Errorf("NOPERM this user has no permissions to run the '%s' command", call.Command.Name)
	}
	return fmt.Errorf("NOPERM this user has no permissions to access one of the %ss used as arguments", reason)
}

// logDenial does not wait for the commit, which may never come. A request counts
// each denial once, so that a transaction which runs again does not count anew.
func (a *Access) logDenial(c Client, source command.Source, denial Denial) {
	const maxName, maxRemembered = 1 << 10, 1 << 10
	cut := func(s string) string { return strings.Clone(s[:min(len(s), maxName)]) }
	denial.Object, denial.User = cut(denial.Object), cut(denial.User)
	switch {
	case source == command.FromScript:
		denial.Context = "lua"
	case c.InMulti():
		denial.Context = "multi"
	default:
		denial.Context = "toplevel"
	}
	// Every wrong password counts, and a transaction with AUTH runs only once.
	if l := c.Login(); denial.Reason != BadPassword && len(l.logged) < maxRemembered {
		if l.logged[denial] {
			return
		}
		if l.logged == nil {
			l.logged = map[Denial]bool{}
		}
		l.logged[denial] = true
	}
	a.log.Add(denial, c.Describe(), a.settings().ACLLogMaxLen)
}
