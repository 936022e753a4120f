package acl

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/safefile"
)

// ReadFile returns the users in an ACL file. Unlike a config file, it has no
// quoting: a quote is a part of its word.
func ReadFile(ctx Context, path string) ([]*User, error) {
	text, err := config.ReadText(path)
	if err != nil {
		return nil, err
	}
	var lines []config.UserLine
	for i, line := range slices.Collect(config.Lines(text)) {
		words, origin := splitWords(line), fmt.Sprintf("%s:%d", path, i+1)
		if len(words) == 0 || words[0][0] == '#' {
			continue
		}
		if !strings.EqualFold(words[0], "user") {
			return nil, fmt.Errorf(`%s: a line must start with "user" and a name`, origin)
		}
		lines = append(lines, config.UserLine{Origin: origin, Words: words[1:]})
	}
	return Parse(ctx, lines)
}

// WriteFile replaces an ACL file.
func WriteFile(path string, users []*User) error {
	var text strings.Builder
	for _, user := range users {
		text.WriteString(user.String() + "\n")
	}
	return safefile.Write(path, func(w io.Writer) error {
		_, err := io.WriteString(w, text.String())
		return err
	})
}

// Parse returns the users that lines declare.
func Parse(ctx Context, lines []config.UserLine) (users []*User, err error) {
	declared := map[string]bool{}
	for _, line := range lines {
		user, err := parseUser(ctx, line.Words)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", line.Origin, err)
		}
		if declared[user.name] {
			return nil, fmt.Errorf("%s: Duplicate user '%s' found", line.Origin, user.name)
		}
		declared[user.name], users = true, append(users, user)
	}
	return users, nil
}

func parseUser(ctx Context, words []string) (*User, error) {
	if len(words) == 0 || words[0] == "" || !isWord(words[0]) {
		return nil, errors.New("a user needs a name, without spaces or null characters")
	}
	user, err := newUser(ctx, words[0]).with(ctx, words[1:])
	bad, ok := errors.AsType[*ruleError](err)
	switch {
	case !ok:
		return user, err
	case strings.ContainsAny(bad.rule[:1], "+-~%&"):
		return nil, fmt.Errorf("rule %.128q: %w", bad.rule, bad.why)
	}
	// This goes to a log, and any other rule may be a mistyped password.
	return nil, fmt.Errorf("rule %d after the name: %w", bad.position, bad.why)
}
