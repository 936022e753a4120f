package config

import (
	"slices"
	"strings"
)

// userDirective is no Setting: each line declares one user, and CONFIG GET and
// CONFIG SET do not know it.
const userDirective = "user"

// Users are what user directives stand for.
type Users struct {
	// Declared are the directives that the server started with.
	Declared []UserLine
	// Present, if set, returns the Words of the lines for Rewrite to write.
	Present func() [][]string
}

// A UserLine declares a user.
type UserLine struct {
	// Origin says where the line is, for errors.
	Origin string
	// Words are a name and its rules, which have not been checked.
	Words []string
}

func isUserDirective(name string) bool { return strings.EqualFold(name, userDirective) }

func (u *Users) declare(origin string, words []string) {
	u.Declared = append(slices.Clip(u.Declared), UserLine{origin, slices.Clone(words)})
}

// directives returns the lines that declare the present users, but for those that
// are declared elsewhere.
func (u *Users) directives(elsewhere []UserLine) string {
	if u.Present == nil {
		return ""
	}
	var text strings.Builder
	for _, words := range u.Present() {
		declares := func(line UserLine) bool { return len(line.Words) > 0 && line.Words[0] == words[0] }
		if !slices.ContainsFunc(elsewhere, declares) {
			text.WriteString(formatDirective(userDirective, words))
		}
	}
	return text.String()
}
