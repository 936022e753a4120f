package acl

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// Command returns ACL.
func (a *Access) Command() *command.Command {
	const (
		anyone = command.Always | command.NoScript
		// With every slot locked, no rights change halfway through a transaction.
		changesUsers = command.Administers | command.Irreversible | command.AllKeys
	)
	return &command.Command{
		Name: "acl", Arity: -2, Flags: command.OnSentinel, Summary: "Manages users and their rights.",
		Subcommands: []*command.Command{
			{
				Name: "setuser", Arity: -3, Flags: changesUsers, Run: command.Altering(txn.Admission, command.On(a.setUser)),
				Redact: command.RedactFrom(2), Syntax: "username [rule ...]",
				Summary: "Creates or changes a user, by all of the rules or none.",
			},
			{
				Name: "getuser", Arity: 3, Flags: command.Administers, Run: command.Consulting(txn.Admission, a.getUser),
				Syntax: "username", Summary: "Returns a user's flags, password hashes and rights.",
			},
			{
				Name: "deluser", Arity: -3, Flags: changesUsers, Run: command.Altering(txn.Admission, command.On(a.delUser)),
				Syntax: "username [username ...]", Summary: "Deletes users, and closes their connections.",
			},
			{
				Name: "list", Arity: 2, Flags: command.Administers, Run: command.Consulting(txn.Admission, a.list((*User).String)),
				Summary: "Returns each user as a line of an ACL file.",
			},
			{
				Name: "users", Arity: 2, Flags: command.Administers, Run: command.Consulting(txn.Admission, a.list((*User).Name)),
				Summary: "Returns the users' names.",
			},
			{
				Name: "whoami", Arity: 2, Flags: anyone, Run: command.On(whoAmI),
				Summary: "Returns the name of the connection's user.",
			},
			{
				Name: "cat", Arity: -2, Flags: anyone, Run: a.categories,
				Syntax: "[category]", Summary: "Returns the categories, or the commands in one.",
			},
			{
				Name: "genpass", Arity: -2, Flags: anyone | command.Nondeterministic, Run: genPass,
				Syntax: "[bits]", Summary: "Returns a random password, of 256 bits unless told otherwise.",
			},
			{
				Name: "dryrun", Arity: -4, Flags: command.Administers, Run: command.Consulting(txn.Admission, a.dryRun),
				Syntax: "username command [arg ...]", Summary: "Says whether a user may run a command.",
			},
			{
				Name: "log", Arity: -2, Flags: command.Administers | command.Irreversible | command.Nondeterministic, Run: a.showLog,
				Syntax: "[count | RESET]", Summary: "Returns the latest denials, 10 unless told otherwise, or forgets them all.",
			},
			{
				Name: "load", Arity: 2, Flags: changesUsers, Run: command.Altering(txn.Admission, command.On(a.reload)),
				Summary: "Replaces the users with those in aclfile, and closes the connections of all but the default user.",
			},
			{
				Name: "save", Arity: 2, Flags: command.Administers | command.Irreversible, Run: a.save,
				Summary: "Writes the users to aclfile.",
			},
		},
	}
}

func whoAmI(c Client, call *command.Call) error { return call.Bulk(c.Login().User().Name()) }

func (a *Access) getUser(call *command.Call) error {
	account := a.users.Find(call.Args[2])
	if account == nil {
		return call.Null()
	}
	w, user := call.Reply, account.User()
	w.Map(6)
	w.Bulk("flags")
	w.Set(len(user.Flags()))
	for _, flag := range user.Flags() {
		w.Bulk(flag)
	}
	w.Bulk("passwords")
	command.WriteStrings(w, user.Hashes())
	selectors := user.Selectors()
	writeSelector(w, selectors[0])
	w.Bulk("selectors")
	w.Array(len(selectors) - 1)
	for _, selector := range selectors[1:] {
		w.Map(3)
		writeSelector(w, selector)
	}
	return nil
}

func writeSelector(w resp.Writer, s Selector) {
	command.WriteField(w, "commands", strings.Join(s.Commands(), " "))
	command.WriteField(w, "keys", strings.Join(s.Keys(), " "))
	command.WriteField(w, "channels", strings.Join(s.Channels(), " "))
}

func (a *Access) list(show func(*User) string) command.Handler {
	return func(call *command.Call) error {
		users := a.users.Users()
		call.Reply.Array(len(users))
		for _, user := range users {
			call.Reply.Bulk(show(user))
		}
		return nil
	}
}

func (a *Access) categories(call *command.Call) error {
	if len(call.Args) == 2 {
		return call.Strings(command.AllCategories.Names())
	} else if len(call.Args) > 3 {
		return call.SubcommandError()
	}
	category := command.CategoryNamed(call.Args[2])
	if category == 0 {
		return fmt.Errorf("ERR Unknown category '%s'", command.Excerpt(call.Args[2]))
	}
	return call.Strings(a.table().NamesIn(category))
}

func genPass(call *command.Call) (err error) {
	bits := int64(256)
	if len(call.Args) > 3 {
		return call.SubcommandError()
	} else if len(call.Args) == 3 {
		if bits, err = command.ParseInt(call.Args[2]); err != nil {
			return err
		}
	}
	if bits < 1 || bits > 4096 {
		return errors.New("ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096")
	}
	random := make([]byte, (bits+7)/8)
	_, _ = rand.Read(random) // it never fails
	return call.Bulk(hex.EncodeToString(random)[:(bits+3)/4])
}

func (a *Access) dryRun(call *command.Call) error {
	account, args := a.users.Find(call.Args[2]), call.Args[3:]
	cmd, err := a.table().Lookup(args)
	switch {
	case account == nil:
		return fmt.Errorf("ERR User '%s' not found", command.Excerpt(call.Args[2]))
	case cmd == nil:
		return fmt.Errorf("ERR Command '%s' not found", command.Excerpt(args[0]))
	case err != nil:
		return err
	}
	switch verdict := account.User().Check(cmd, args); verdict.Reason {
	case Allowed:
		return call.OK()
	case BadCommand:
		return call.Bulk(fmt.Sprintf("This user has no permissions to run the '%s' command", verdict.Object))
	default:
		return call.Bulk(fmt.Sprintf("This user has no permissions to access the '%s' %s", verdict.Object, verdict.Reason))
	}
}

func (a *Access) showLog(call *command.Call) (err error) {
	count := int64(10)
	switch {
	case len(call.Args) > 3:
		return call.SubcommandError()
	case len(call.Args) == 2:
	case command.Keyword(call.Args[2]) == "RESET":
		a.log.Reset()
		return call.OK()
	default:
		if count, err = command.ParseInt(call.Args[2]); err != nil {
			return err
		}
	}
	w, entries := call.Reply, a.log.Latest(int(min(max(count, 0), math.MaxInt32)))
	w.Array(len(entries))
	for _, e := range entries {
		w.Map(7)
		command.WriteIntField(w, "count", e.Count)
		command.WriteField(w, "reason", e.Reason.String())
		command.WriteField(w, "context", e.Context)
		command.WriteField(w, "object", e.Object)
		command.WriteField(w, "username", e.User)
		w.Bulk("age-seconds")
		w.Double(time.Since(e.At).Truncate(time.Millisecond).Seconds())
		command.WriteField(w, "client-info", e.Client)
	}
	return nil
}
