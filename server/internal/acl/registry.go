package acl

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
)

// DefaultUser is who a client is until it logs in.
const DefaultUser = "default"

// An Account is a user through all its changes. Clients hold on to one, and read
// it without a lock.
type Account struct {
	user    atomic.Pointer[User]
	removed atomic.Bool
}

// User returns the user as it is now. A removed one may do nothing.
func (a *Account) User() *User { return a.user.Load() }

// Removed reports whether the user has been deleted.
func (a *Account) Removed() bool { return a.removed.Load() }

func (a *Account) remove() {
	a.user.Store(newUser(Context{}, a.User().name))
	a.removed.Store(true)
}

// A Registry holds the users. It is safe for concurrent use.
type Registry struct {
	defaultAccount Account

	mu       sync.Mutex
	accounts map[string]*Account
}

// NewRegistry returns a registry that holds only Initial(password).
func NewRegistry(password string) *Registry {
	r := new(Registry)
	r.accounts = map[string]*Account{DefaultUser: &r.defaultAccount}
	r.defaultAccount.user.Store(Initial(password))
	return r
}

// Initial returns the default user of a server that is told no more than a
// password. It may do everything.
func Initial(password string) *User {
	u := User{name: DefaultUser, enabled: true, selectors: []Selector{{allCommands: true, allKeys: true, allChannels: true}}}
	return u.withPassword(password)
}

// withPassword returns a copy with this password alone, or nopass for "".
func (u User) withPassword(password string) *User {
	u.noPass, u.passwords = password == "", nil
	if !u.noPass {
		u.passwords = []passwordHash{sha256.Sum256([]byte(password))}
	}
	return &u
}

// Default returns the default user's account, which is never removed.
func (r *Registry) Default() *Account { return &r.defaultAccount }

// Find returns nil if there is no such user.
func (r *Registry) Find(name string) *Account {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.accounts[name]
}

// Authenticate returns nil unless the user exists, is on, and has the password.
func (r *Registry) Authenticate(name, password string) *Account {
	// Hashing first keeps the time from telling whether the user exists.
	hash := sha256.Sum256([]byte(password))
	if account := r.Find(name); account != nil && account.User().accepts(hash) {
		return account
	}
	return nil
}

// Users returns the users, in the order of their names.
func (r *Registry) Users() (users []*User) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(r.accounts)) {
		users = append(users, r.accounts[name].User())
	}
	return users
}

// Set applies all of the rules to a user, or none. It creates the user if need be.
func (r *Registry) Set(ctx Context, name string, rules []string) (*Account, error) {
	if name == "" || !isWord(name) {
		return nil, errors.New("Usernames can't contain spaces or null characters")
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	account, old := new(Account), newUser(ctx, name)
	if existing := r.accounts[name]; existing != nil {
		account, old = existing, existing.User()
	}
	user, err := old.with(ctx, rules)
	if err != nil {
		return nil, err
	}
	account.user.Store(user)
	r.accounts[name] = account
	return account, nil
}

// SetDefaultPassword leaves the default user with one password, or nopass for "".
func (r *Registry) SetDefaultPassword(password string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.defaultAccount.user.Store(r.defaultAccount.User().withPassword(password))
}

// Delete removes users, and returns how many of them there were.
func (r *Registry) Delete(names []string) (deleted int, err error) {
	if slices.Contains(names, DefaultUser) {
		return 0, errors.New("The 'default' user cannot be removed")
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, name := range names {
		if account := r.accounts[name]; account != nil {
			account.remove()
			delete(r.accounts, name)
			deleted++
		}
	}
	return deleted, nil
}

// Replace makes users the only ones. Every account is removed but the default
// one, which becomes Initial(password) unless it is among them.
func (r *Registry) Replace(users []*User, password string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for name, account := range r.accounts {
		if name != DefaultUser {
			account.remove()
			delete(r.accounts, name)
		}
	}
	if !slices.ContainsFunc(users, func(u *User) bool { return u.name == DefaultUser }) {
		r.defaultAccount.user.Store(Initial(password))
	}
	for _, user := range users {
		account := cmp.Or(r.accounts[user.name], new(Account))
		account.user.Store(user)
		r.accounts[user.name] = account
	}
}
