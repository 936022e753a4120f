package acl

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/txn/command"
)

// Access controls who may do what on one server. It is safe for concurrent use once it is open.
type Access struct {
	settings func() *config.Config
	table    func() *command.Table

	users  *Registry
	log    Log
	fileMu sync.Mutex // serializes the uses of aclfile
}

// NewAccess returns an Access that is yet to be opened. Rules name the commands of the table.
func NewAccess(settings func() *config.Config, table func() *command.Table) *Access {
	return &Access{settings: settings, table: table}
}

// Open reads the users that the settings give. It may be tried again after a failure.
func (a *Access) Open(log *slog.Logger) error {
	cfg := a.settings()
	a.users = NewRegistry(cfg.RequirePass)
	switch {
	case cfg.ACLFile == "":
		users, err := Parse(a.ruleContext(cfg), cfg.Users.Declared)
		if err != nil {
			return err
		}
		a.users.Replace(users, cfg.RequirePass)
		cfg.Users.Present = func() [][]string { return a.userLines(a.settings()) }
	case len(cfg.Users.Declared) > 0:
		return fmt.Errorf("%s: users cannot be declared beside an aclfile; move them into it", cfg.Users.Declared[0].Origin)
	default:
		if err := a.load(cfg); err != nil {
			return fmt.Errorf("aclfile: %w", err)
		}
	}
	if cfg.RequirePass != "" && (a.users.Default().User().NoPass() || a.users.Authenticate(DefaultUser, cfg.RequirePass) == nil) {
		log.Warn("requirepass has no effect, because the default user is declared otherwise")
	}
	return nil
}

// Reconfigure follows a change of requirepass.
func (a *Access) Reconfigure(old, cfg *config.Config) {
	if cfg.RequirePass != old.RequirePass {
		a.users.SetDefaultPassword(cfg.RequirePass)
	}
}

// HasUser reports whether there is a user of that name.
func (a *Access) HasUser(name string) bool { return a.users.Find(name) != nil }

// IsOpen reports whether a client needs no password.
func (a *Access) IsOpen() bool { return a.users.Default().User().Open() }

// IsAsDeclared reports whether a line of the config file still describes its user.
func (a *Access) IsAsDeclared(line config.UserLine) bool {
	declared, err := Parse(a.ruleContext(a.settings()), []config.UserLine{line})
	if err != nil {
		return false
	}
	account := a.users.Find(declared[0].Name())
	return account != nil && account.User().String() == declared[0].String()
}

func (a *Access) ruleContext(cfg *config.Config) Context {
	return Context{Commands: a.table(), AllChannels: cfg.ACLPubSubDefault == "allchannels"}
}

// userLines leaves out a default user that requirepass accounts for. Its line
// would overrule a later edit of that setting.
func (a *Access) userLines(cfg *config.Config) (lines [][]string) {
	implied := Initial(cfg.RequirePass).String()
	for _, user := range a.users.Users() {
		if user.String() != implied {
			lines = append(lines, user.Words())
		}
	}
	return lines
}

func (a *Access) load(cfg *config.Config) error {
	a.fileMu.Lock()
	defer a.fileMu.Unlock()
	users, err := ReadFile(a.ruleContext(cfg), cfg.Path(cfg.ACLFile))
	if err == nil {
		a.users.Replace(users, cfg.RequirePass)
	}
	return err
}

var errNoACLFile = errors.New("ERR This Redis instance is not configured to use an ACL file. " +
	"You may want to specify users via the ACL SETUSER command and then issue a CONFIG REWRITE " +
	"(assuming you have a Redis configuration file set) in order to store users in the Redis configuration.")

func (a *Access) reload(c Client, call *command.Call) error {
	if call.Config.ACLFile == "" {
		return errNoACLFile
	}
	if err := a.load(a.settings()); err != nil {
		return fmt.Errorf("ERR %w. No user was changed.", err)
	}
	c.DisconnectIf(outlivesRights)
	return call.OK()
}

func (a *Access) save(call *command.Call) error {
	if call.Config.ACLFile == "" {
		return errNoACLFile
	}
	a.fileMu.Lock()
	defer a.fileMu.Unlock()
	if err := WriteFile(call.Config.Path(call.Config.ACLFile), a.users.Users()); err != nil {
		return fmt.Errorf("ERR There was an error trying to save the ACLs: %w", err)
	}
	return call.OK()
}

func (a *Access) setUser(c Client, call *command.Call) error {
	account, err := a.users.Set(a.ruleContext(call.Config), call.Args[2], call.Args[3:])
	if err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	c.DisconnectIf(func(other Client) bool { return other.Login().account.Load() == account && outlivesRights(other) })
	return call.OK()
}

func (a *Access) delUser(c Client, call *command.Call) error {
	deleted, err := a.users.Delete(call.Args[2:])
	if err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	c.DisconnectIf(func(other Client) bool { return other.Login().account.Load().Removed() })
	return call.Int(deleted)
}

// outlivesRights reports whether a client's user is gone, or may not have one of its subscriptions.
func outlivesRights(c Client) bool {
	account := c.Login().account.Load()
	for kind := range message.Kind(message.Kinds) {
		for _, name := range c.Subscriptions(kind) {
			if !account.User().MayListen(name, kind == message.Pattern) {
				return true
			}
		}
	}
	return account.Removed()
}
