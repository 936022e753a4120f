package acl

import (
	"errors"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/txn/command"
)

// A Selector is one set of rights. A call needs a selector that allows its
// command, and all of its keys and channels.
type Selector struct {
	// The last command rule that covers a call decides, or else allCommands.
	// Rules are not turned into a set of commands, because the table may grow.
	allCommands bool
	commands    []commandRule
	allKeys     bool
	keys        []keyRule
	allChannels bool
	channels    []string
}

// A commandRule covers a category, or a command with its subcommands, or the
// calls of a command with a certain first argument.
type commandRule struct {
	allows   bool
	category command.Category
	name     string
	firstArg string
}

type keyRule struct {
	pattern string
	grants  permission
}

type permission uint8

const (
	read permission = 1 << iota
	write
)

var (
	errUnknownName = errors.New("Unknown command or category name in ACL")
	errAllKeys     = errors.New("Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. " +
		"Try 'resetkeys' to start with an empty list of patterns")
	errAllChannels = errors.New("Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. " +
		"Try 'resetchannels' to start with an empty list of channels")
)

func newSelector(ctx Context) Selector { return Selector{allChannels: ctx.AllChannels} }

func (s Selector) clone() Selector {
	s.commands, s.keys, s.channels = slices.Clone(s.commands), slices.Clone(s.keys), slices.Clone(s.channels)
	return s
}

// apply takes a rule that is not empty.
func (s *Selector) apply(ctx Context, rule string) error {
	switch command.Keyword(rule) {
	case "ALLCOMMANDS", "+@ALL":
		s.allCommands, s.commands = true, nil
	case "NOCOMMANDS", "-@ALL":
		s.allCommands, s.commands = false, nil
	case "ALLKEYS", "~*":
		s.allKeys, s.keys = true, nil
	case "RESETKEYS":
		s.allKeys, s.keys = false, nil
	case "ALLCHANNELS", "&*":
		s.allChannels, s.channels = true, nil
	case "RESETCHANNELS":
		s.allChannels, s.channels = false, nil
	default:
		switch rule[0] {
		case '+', '-':
			return s.addCommands(ctx.Commands, rule)
		case '~', '%':
			return s.addKeys(rule)
		case '&':
			return s.addChannels(rule[1:])
		}
		return errSyntax
	}
	return nil
}

func (s *Selector) addCommands(table *command.Table, text string) error {
	rule, err := parseCommandRule(table, text)
	if err != nil {
		return err
	}
	s.commands = append(slices.DeleteFunc(s.commands, rule.overrides), rule)
	// A rule changes nothing unless something before it says the opposite.
	for len(s.commands) > 0 && s.commands[0].allows == s.allCommands {
		s.commands = s.commands[1:]
	}
	return nil
}

func parseCommandRule(table *command.Table, text string) (commandRule, error) {
	rule, name := commandRule{allows: text[0] == '+'}, text[1:]
	if category, ok := strings.CutPrefix(name, "@"); ok {
		if rule.category = command.CategoryNamed(category); rule.category == 0 {
			return rule, errUnknownName
		}
		return rule, nil
	}
	if cmd := table.Named(name); cmd != nil {
		rule.name = cmd.Name
		return rule, nil
	}
	// A plugin's command may come and go, and its rules must outlast that.
	if command.IsPluginStyle(name) {
		rule.name = strings.ToLower(name)
		return rule, nil
	}
	bar := strings.LastIndexByte(name, '|')
	if bar < 0 || !rule.allows {
		return rule, errUnknownName
	}
	switch cmd, arg := table.Named(name[:bar]), name[bar+1:]; {
	case cmd == nil:
		return rule, errUnknownName
	case strings.Contains(cmd.Name, "|"):
		return rule, errors.New("Allowing first-arg of a subcommand is not supported")
	case arg == "" || !isWord(arg):
		return rule, errSyntax
	case cmd.Subcommands != nil:
		return rule, errUnknownName
	default:
		rule.name, rule.firstArg = cmd.Name, arg
		return rule, nil
	}
}

// overrides reports whether an earlier rule can no longer decide anything.
func (r commandRule) overrides(earlier commandRule) bool {
	if r.category != 0 {
		return r.category == earlier.category
	}
	return r.coversName(earlier.name) && (r.firstArg == "" || strings.EqualFold(r.firstArg, earlier.firstArg))
}

func (r commandRule) coversName(name string) bool {
	rest, ok := strings.CutPrefix(name, r.name)
	return ok && (rest == "" || rest[0] == '|')
}

func (r commandRule) String() string {
	sign := "-"
	if r.allows {
		sign = "+"
	}
	switch {
	case r.category != 0:
		return sign + "@" + r.category.Names()[0]
	case r.firstArg != "":
		return sign + r.name + "|" + r.firstArg
	}
	return sign + r.name
}

func (s *Selector) addKeys(text string) error {
	if s.allKeys {
		return errAllKeys
	}
	prefix, pattern, _ := strings.Cut(text, "~")
	grants := map[string]permission{"": read | write, "%R": read, "%W": write, "%RW": read | write, "%WR": read | write}[strings.ToUpper(prefix)]
	if grants == 0 || !isWord(pattern) {
		return errSyntax
	}
	at := slices.IndexFunc(s.keys, func(r keyRule) bool { return r.pattern == pattern })
	if at < 0 {
		at, s.keys = len(s.keys), append(s.keys, keyRule{pattern: pattern})
	}
	s.keys[at].grants |= grants
	if s.keys[at] == (keyRule{"*", read | write}) {
		s.allKeys, s.keys = true, nil
	}
	return nil
}

func (s *Selector) addChannels(pattern string) error {
	switch {
	case s.allChannels:
		return errAllChannels
	case !isWord(pattern):
		return errSyntax
	case !slices.Contains(s.channels, pattern):
		s.channels = append(s.channels, pattern)
	}
	return nil
}

// Commands returns the rules for commands.
func (s *Selector) Commands() []string {
	rules := []string{"-@all"}
	if s.allCommands {
		rules[0] = "+@all"
	}
	for _, rule := range s.commands {
		rules = append(rules, rule.String())
	}
	return rules
}

// Keys returns the rules for keys.
func (s *Selector) Keys() (rules []string) {
	if s.allKeys {
		return []string{"~*"}
	}
	for _, rule := range s.keys {
		rules = append(rules, [...]string{read: "%R~", write: "%W~", read | write: "~"}[rule.grants]+rule.pattern)
	}
	return rules
}

// Channels returns the rules for channels.
func (s *Selector) Channels() (rules []string) {
	if s.allChannels {
		return []string{"&*"}
	}
	for _, pattern := range s.channels {
		rules = append(rules, "&"+pattern)
	}
	return rules
}

// rules returns rules that make the same selector in any Context.
func (s *Selector) rules() []string {
	rules := s.Keys()
	if !s.allChannels {
		rules = append(rules, "resetchannels")
	}
	return slices.Concat(rules, s.Channels(), s.Commands())
}
