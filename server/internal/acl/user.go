// Package acl holds the users of a server, decides what each may do, and has AUTH and ACL.
package acl

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/txn/command"
)

// A User is a name with its passwords and rights. Once shared it is never
// changed: rules are applied to a copy.
type User struct {
	name            string
	enabled, noPass bool
	// sanitizing is kept only to be shown. Every payload is checked.
	sanitizing string
	passwords  []passwordHash
	// selectors starts with the one that rules outside parentheses make.
	selectors []Selector
}

type passwordHash [sha256.Size]byte

// A Context is what the meaning of rules depends on.
type Context struct {
	Commands *command.Table
	// AllChannels is whether a new user or selector may use every channel.
	AllChannels bool
}

func newUser(ctx Context, name string) *User {
	return &User{name: name, selectors: []Selector{newSelector(ctx)}}
}

// Name returns the user's name.
func (u *User) Name() string { return u.name }

// NoPass reports whether any password will do.
func (u *User) NoPass() bool { return u.noPass }

// Open reports whether anyone may log in as the user.
func (u *User) Open() bool { return u.enabled && u.noPass }

// accepts takes the same time wherever the hashes differ.
func (u *User) accepts(given passwordHash) bool {
	matches := 0
	for _, hash := range u.passwords {
		matches |= subtle.ConstantTimeCompare(given[:], hash[:])
	}
	return u.enabled && (u.noPass || matches == 1)
}

// Flags returns the rules that are neither passwords nor rights.
func (u *User) Flags() []string {
	flags := []string{"off"}
	if u.enabled {
		flags[0] = "on"
	}
	if u.noPass {
		flags = append(flags, "nopass")
	}
	if u.sanitizing != "" {
		flags = append(flags, u.sanitizing)
	}
	return flags
}

// Hashes returns the SHA-256 of each password, in hex.
func (u *User) Hashes() (hashes []string) {
	for _, hash := range u.passwords {
		hashes = append(hashes, hex.EncodeToString(hash[:]))
	}
	return hashes
}

// Selectors returns the user's own rights, and then those in parentheses.
func (u *User) Selectors() []Selector { return slices.Clone(u.selectors) }

// Words returns the name, and then rules that make the same user.
func (u *User) Words() []string {
	words := append([]string{u.name}, u.Flags()...)
	for _, hash := range u.Hashes() {
		words = append(words, "#"+hash)
	}
	words = append(words, u.selectors[0].rules()...)
	for _, s := range u.selectors[1:] {
		rules := s.rules()
		rules[0] = "(" + rules[0]
		rules[len(rules)-1] += ")"
		words = append(words, rules...)
	}
	return words
}

// String returns the user's line in an ACL file.
func (u *User) String() string { return "user " + strings.Join(u.Words(), " ") }

// A ruleError is a rule that cannot be applied.
type ruleError struct {
	rule     string
	position int // counted from 1
	why      error
}

func (e *ruleError) Error() string {
	return fmt.Sprintf("Error in ACL SETUSER modifier '%s': %v", command.Excerpt(e.rule), e.why)
}

var (
	errSyntax     = errors.New("Syntax error")
	errNoPassword = errors.New("The password you are trying to remove from the user does not exist")
	errBadHash    = errors.New("The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters")
)

// with returns a copy of the user to which rules have been applied.
func (u User) with(ctx Context, rules []string) (*User, error) {
	rules, err := joinSelectors(rules)
	if err != nil {
		return nil, err
	}
	u.passwords, u.selectors = slices.Clone(u.passwords), slices.Clone(u.selectors)
	u.selectors[0] = u.selectors[0].clone()
	for i, rule := range rules {
		if err := u.apply(ctx, rule); err != nil {
			return nil, &ruleError{rule, i + 1, err}
		}
	}
	return &u, nil
}

// joinSelectors makes one rule of each selector that came as several words.
func joinSelectors(words []string) (rules []string, err error) {
	for len(words) > 0 {
		last := 0
		if strings.HasPrefix(words[0], "(") {
			if last = slices.IndexFunc(words, closesSelector); last < 0 {
				return nil, fmt.Errorf("Unmatched parenthesis in acl selector starting at '%s'.", command.Excerpt(words[0]))
			}
		}
		rules, words = append(rules, strings.Join(words[:last+1], " ")), words[last+1:]
	}
	return rules, nil
}

func closesSelector(word string) bool { return strings.HasSuffix(word, ")") }

func (u *User) apply(ctx Context, rule string) error {
	switch keyword := command.Keyword(rule); {
	case rule == "":
	case keyword == "ON", keyword == "OFF":
		u.enabled = keyword == "ON"
	case keyword == "NOPASS", keyword == "RESETPASS":
		u.noPass, u.passwords = keyword == "NOPASS", nil
	case keyword == "SANITIZE-PAYLOAD", keyword == "SKIP-SANITIZE-PAYLOAD":
		u.sanitizing = strings.ToLower(keyword)
	case keyword == "CLEARSELECTORS":
		u.selectors = u.selectors[:1]
	case keyword == "RESET":
		*u = *newUser(ctx, u.name)
		u.sanitizing = "sanitize-payload"
	case strings.ContainsAny(rule[:1], "><#!"):
		return u.applyPassword(rule[0], rule[1:])
	case rule[0] == '(':
		return u.addSelector(ctx, rule[1:len(rule)-1])
	default:
		return u.selectors[0].apply(ctx, rule)
	}
	return nil
}

func (u *User) applyPassword(sign byte, text string) error {
	hash := passwordHash(sha256.Sum256([]byte(text)))
	if sign == '#' || sign == '!' {
		decoded, err := hex.DecodeString(text)
		if err != nil || len(decoded) != len(hash) || text != strings.ToLower(text) {
			return errBadHash
		}
		hash = passwordHash(decoded)
	}
	switch at, adds := slices.Index(u.passwords, hash), sign == '>' || sign == '#'; {
	case adds && at < 0:
		u.passwords, u.noPass = append(u.passwords, hash), false
	case !adds && at < 0:
		return errNoPassword
	case !adds:
		u.passwords = slices.Delete(u.passwords, at, at+1)
	}
	return nil
}

func (u *User) addSelector(ctx Context, rules string) error {
	s := newSelector(ctx)
	for _, rule := range splitWords(rules) {
		// Read back from a file, such a rule would end the selector.
		if closesSelector(rule) {
			return errSyntax
		}
		if err := s.apply(ctx, rule); err != nil {
			return err
		}
	}
	u.selectors = append(u.selectors, s)
	return nil
}

const blanks = " \t\r\n\v\f"

func splitWords(line string) []string {
	return strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(blanks, r) })
}

// isWord reports whether s stays whole in a line of an ACL file.
func isWord(s string) bool { return !strings.ContainsAny(s, blanks+"\x00") }
