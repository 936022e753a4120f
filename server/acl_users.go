package server

import (
	"errors"
	"fmt"
	"sync"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/server/internal/acl"
	"github.com/moonsett/moonsett/txn/command"
)

// accessControl holds the users. It is safe for concurrent use.
type accessControl struct {
	users  *acl.Registry
	log    acl.Log
	fileMu sync.Mutex // serializes the uses of aclfile
}

// open reads the users that the settings give.
func (a *accessControl) open(s *Server, cfg *config.Config) error {
	a.users = acl.NewRegistry(cfg.RequirePass)
	switch {
	case cfg.ACLFile == "":
		users, err := acl.Parse(s.ruleContext(cfg), cfg.Users.Declared)
		if err != nil {
			return err
		}
		a.users.Replace(users, cfg.RequirePass)
		cfg.Users.Present = func() [][]string { return a.userLines(s.config.Load()) }
	case len(cfg.Users.Declared) > 0:
		return fmt.Errorf("%s: users cannot be declared beside an aclfile; move them into it", cfg.Users.Declared[0].Origin)
	default:
		if err := a.load(s, cfg); err != nil {
			return fmt.Errorf("aclfile: %w", err)
		}
	}
	if cfg.RequirePass != "" && (a.users.Default().User().NoPass() || a.users.Authenticate(acl.DefaultUser, cfg.RequirePass) == nil) {
		s.log.Warn("requirepass has no effect, because the default user is declared otherwise")
	}
	return nil
}

// configure follows a CONFIG SET.
func (a *accessControl) configure(old, cfg *config.Config) {
	if cfg.RequirePass != old.RequirePass {
		a.users.SetDefaultPassword(cfg.RequirePass)
	}
}

func (a *accessControl) hasUser(name string) bool { return a.users.Find(name) != nil }

func (s *Server) ruleContext(cfg *config.Config) acl.Context {
	return acl.Context{Commands: s.commands, AllChannels: cfg.ACLPubSubDefault == "allchannels"}
}

// userLines leaves out a default user that requirepass accounts for. Its line
// would overrule a later edit of that setting.
func (a *accessControl) userLines(cfg *config.Config) (lines [][]string) {
	implied := acl.Initial(cfg.RequirePass).String()
	for _, user := range a.users.Users() {
		if user.String() != implied {
			lines = append(lines, user.Words())
		}
	}
	return lines
}

func (a *accessControl) load(s *Server, cfg *config.Config) error {
	a.fileMu.Lock()
	defer a.fileMu.Unlock()
	users, err := acl.ReadFile(s.ruleContext(cfg), cfg.Path(cfg.ACLFile))
	if err == nil {
		a.users.Replace(users, cfg.RequirePass)
	}
	return err
}

var errNoACLFile = errors.New("ERR This Redis instance is not configured to use an ACL file. " +
	"You may want to specify users via the ACL SETUSER command and then issue a CONFIG REWRITE " +
	"(assuming you have a Redis configuration file set) in order to store users in the Redis configuration.")

func (c *conn) aclLoad(call *command.Call) error {
	if call.Config.ACLFile == "" {
		return errNoACLFile
	}
	if err := c.srv.access.load(c.srv, c.srv.config.Load()); err != nil {
		return fmt.Errorf("ERR %w. No user was changed.", err)
	}
	c.disconnectIf((*conn).outlivesRights)
	return call.OK()
}

func (a *accessControl) save(call *command.Call) error {
	if call.Config.ACLFile == "" {
		return errNoACLFile
	}
	a.fileMu.Lock()
	defer a.fileMu.Unlock()
	if err := acl.WriteFile(call.Config.Path(call.Config.ACLFile), a.users.Users()); err != nil {
		return fmt.Errorf("ERR There was an error trying to save the ACLs: %w", err)
	}
	return call.OK()
}

func (c *conn) aclSetUser(call *command.Call) error {
	account, err := c.srv.access.users.Set(c.srv.ruleContext(call.Config), call.Args[2], call.Args[3:])
	if err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	c.disconnectIf(func(other *conn) bool { return other.login.account.Load() == account && other.outlivesRights() })
	return call.OK()
}

func (c *conn) aclDelUser(call *command.Call) error {
	deleted, err := c.srv.access.users.Delete(call.Args[2:])
	if err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	c.disconnectIf(func(other *conn) bool { return other.login.account.Load().Removed() })
	return call.Int(deleted)
}

// disconnectIf follows every change to the users.
func (c *conn) disconnectIf(unwanted func(*conn) bool) {
	for _, other := range c.srv.clients.all() {
		if unwanted(other) {
			c.disconnect(other)
		}
	}
	c.answerAfter(func(r *irreversible) bool { return r.client.user() != r.user })
}
