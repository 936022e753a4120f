package config

import (
	"errors"
	"io"
	"io/fs"
	"strings"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/safefile"
)

const rewriteHeading = "# Added by CONFIG REWRITE"

// Rewrite makes the config file say what c does. Each directive stays where it
// first stood, comments stay too, and what differs from the default is added.
func (c *Config) Rewrite() error {
	text, err := ReadText(c.File)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var out strings.Builder
	written, users := map[*Setting]bool{}, c.Users.directives()
	for line := range strings.Lines(text) {
		var s *Setting
		words, _ := resp.SplitArgs(line)
		if len(words) > 0 {
			s = Find(words[0])
		}
		switch {
		case len(words) > 0 && isUserDirective(words[0]):
			out.WriteString(users)
			users = ""
		case s == nil:
			out.WriteString(strings.TrimSuffix(line, "\n") + "\n")
		case !written[s]:
			written[s] = true
			out.WriteString(s.directive(c))
		}
	}
	defaults, added := Default(), ""
	for _, s := range Settings {
		if !written[s] && s.directive(c) != s.directive(defaults) {
			added += s.directive(c)
		}
	}
	if added += users; added != "" && !strings.Contains(text, rewriteHeading) {
		out.WriteString("\n" + rewriteHeading + "\n")
	}
	out.WriteString(added)
	return safefile.Write(c.File, func(w io.Writer) error {
		_, err := io.WriteString(w, out.String())
		return err
	})
}

// directive returns the line that gives the setting its value in c.
func (s *Setting) directive(c *Config) string {
	v := s.value(c)
	// The default is no schedule, which is not quite save "": see Diskless. A
	// server that has a disk must not come back without one.
	if _, ok := v.(savePoints); ok && len(c.Save) == 0 && !c.StartedDiskless {
		return ""
	}
	if _, ok := v.(address); ok && v.String() == "" {
		return ""
	}
	if each, ok := v.(paths); ok {
		var lines []byte
		for _, path := range *each.p {
			lines = append(resp.AppendQuoted(append(lines, s.Name+" "...), path), '\n')
		}
		return string(lines)
	}
	words := []string{v.String()}
	if _, ok := v.(list); ok && words[0] != "" {
		words = strings.Fields(words[0])
	}
	return formatDirective(s.Name, words)
}

func formatDirective(name string, words []string) string {
	line := []byte(name)
	for _, word := range words {
		quoted := resp.AppendQuoted(nil, word)
		if word != "" && len(quoted) == len(word)+2 && !strings.ContainsAny(word, " '") {
			quoted = []byte(word)
		}
		line = append(append(line, ' '), quoted...)
	}
	return string(line) + "\n"
}
