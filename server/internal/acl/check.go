package acl

import (
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/txn/command"
)

// A Reason is why something is denied.
type Reason uint8

// The reasons. A call is checked for the first three in this order.
const (
	Allowed Reason = iota
	BadCommand
	BadKey
	BadChannel
	BadPassword
)

// String returns the reason as ACL LOG shows it.
func (r Reason) String() string {
	return [...]string{BadCommand: "command", BadKey: "key", BadChannel: "channel", BadPassword: "auth"}[r]
}

// A Verdict says whether a user may make a call.
type Verdict struct {
	Reason Reason
	// Object is the command, key or channel that is denied.
	Object string
	// ReadsAllKeys is set if the call is allowed by a selector that may read any key.
	ReadsAllKeys bool

	// passed counts the keys or channels before Object.
	passed int
}

// Check judges a call, whose arguments must have the command's arity. A denial
// is that of the selector that came closest to allowing it.
func (u *User) Check(cmd *command.Command, args []string) Verdict {
	best := u.selectors[0].check(cmd, args)
	for i := 1; i < len(u.selectors) && !best.ReadsAllKeys; i++ {
		if v := u.selectors[i].check(cmd, args); v.Reason == Allowed || best.Reason != Allowed && v.closerThan(best) {
			best = v
		}
	}
	return best
}

func (v Verdict) closerThan(other Verdict) bool {
	return v.Reason > other.Reason || v.Reason == other.Reason && v.passed > other.passed
}

func (s *Selector) check(cmd *command.Command, args []string) (v Verdict) {
	if !s.allowsCommand(cmd, args) {
		return Verdict{Reason: BadCommand, Object: cmd.Name}
	}
	if !s.allKeys {
		cmd.EachKey(args, func(key string, use command.KeyUse) {
			switch {
			case v.Reason != Allowed:
			case s.allowsKey(key, permissionFor(use)):
				v.passed++
			default:
				v.Reason, v.Object = BadKey, key
			}
		})
		if v.Reason != Allowed {
			return v
		}
	}
	if !s.allChannels {
		channels, arePatterns := cmd.Channels.Among(args), cmd.Channels == command.ManyPatterns
		for i, channel := range channels {
			if !s.allowsChannel(channel, arePatterns) {
				return Verdict{Reason: BadChannel, Object: channel, passed: i}
			}
		}
	}
	return Verdict{ReadsAllKeys: s.allKeys || slices.Contains(s.keys, keyRule{"*", read})}
}

func (s *Selector) allowsCommand(cmd *command.Command, args []string) bool {
	if cmd.Is(command.NoAuth) {
		return true
	}
	for _, rule := range slices.Backward(s.commands) {
		if rule.covers(cmd, args) {
			return rule.allows
		}
	}
	return s.allCommands
}

func (r commandRule) covers(cmd *command.Command, args []string) bool {
	if r.category != 0 {
		return cmd.Categories&r.category != 0
	}
	if !r.coversName(cmd.Name) {
		return false
	}
	// With equal lengths, no other letter can fold to an ASCII one.
	return r.firstArg == "" || len(args) > 1 && len(args[1]) == len(r.firstArg) && strings.EqualFold(args[1], r.firstArg)
}

// permissionFor gives none for a look at a key's type or size, say, which any
// pattern that matches then allows.
func permissionFor(use command.KeyUse) (needed permission) {
	if use&command.Access != 0 {
		needed |= read
	}
	if use&(command.Insert|command.Update|command.Delete) != 0 {
		needed |= write
	}
	return needed
}

func (s *Selector) allowsKey(key string, needed permission) bool {
	return slices.ContainsFunc(s.keys, func(r keyRule) bool { return r.grants&needed == needed && matches(r.pattern, key) })
}

// matches reports whether a name fits a glob pattern. As in Redis, no star matches the empty name.
func matches(pattern, name string) bool {
	if name == "" {
		return pattern == ""
	}
	return glob.Match(pattern, name)
}

// allowsChannel allows a pattern only if a rule has the very same one.
func (s *Selector) allowsChannel(name string, isPattern bool) bool {
	return s.allChannels || slices.ContainsFunc(s.channels, func(pattern string) bool {
		return isPattern && pattern == name || !isPattern && matches(pattern, name)
	})
}

// MayListen reports whether the user may stay subscribed to a channel or pattern.
func (u *User) MayListen(name string, isPattern bool) bool {
	return slices.ContainsFunc(u.selectors, func(s Selector) bool { return s.allowsChannel(name, isPattern) })
}
