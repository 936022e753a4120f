package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/safefile"
)

const rewriteHeading = "# Added by CONFIG REWRITE"

// Rewrite makes the config file say what c does. Each directive stays where it
// first stood, comments stay too, and what is still missing is added at the end.
//
// Included files are never written. A user that one of them declares can neither be
// declared again nor taken back, so Rewrite fails unless holds says its line is true.
func (c *Config) Rewrite(holds func(UserLine) bool) error {
	text, err := ReadText(c.File)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if text, err = c.rewritten(text, holds); err != nil {
		return err
	}
	return safefile.Write(c.File, func(w io.Writer) error {
		_, err := io.WriteString(w, text)
		return err
	})
}

func (c *Config) rewritten(text string, holds func(UserLine) bool) (string, error) {
	d := draft{now: c, next: Default(), usersAt: -1}
	d.next.StartedDiskless = c.StartedDiskless
	for at, line := range (place{}).lines(c.File, text) {
		if err := d.revise(at, line); err != nil {
			return "", at.wrap(err)
		}
	}
	kept := len(d.lines)
	for _, s := range Settings {
		if s.Get(d.next) != s.Get(c) || s.directive(d.next) != s.directive(c) {
			d.add(s.override(c, d.next))
		}
	}
	if d.next.Diskless() && !c.StartedDiskless {
		return "", errors.New(`with appendonly no and save "" the next start would store nothing; take save out of the included files`)
	}
	for _, line := range d.next.Users.Declared {
		if !holds(line) {
			return "", fmt.Errorf("%s: the user has changed, and an included file is never rewritten", line.Origin)
		}
	}
	added, users := strings.Join(d.lines[kept:], ""), c.Users.directives(d.next.Users.Declared)
	if d.usersAt < 0 {
		added += users
	} else {
		d.lines[d.usersAt] = users
	}
	if added != "" && !strings.Contains(text, rewriteHeading) {
		added = "\n" + rewriteHeading + "\n" + added
	}
	return strings.Join(d.lines[:kept], "") + added, nil
}

// A draft is a config file while it is rewritten.
type draft struct {
	// next is what a start from the lines so far would give, with the files that
	// they include. Its only users are those of such files.
	now, next *Config
	lines     []string
	written   []*Setting
	usersAt   int // the index in lines, or -1
}

// revise adds what takes the place of a line of the old file.
func (d *draft) revise(at place, line string) error {
	words, _ := resp.SplitArgs(line)
	if len(words) == 0 {
		d.add(line + "\n")
		return nil
	}
	switch s := Find(words[0]); {
	case isUserDirective(words[0]):
		if d.usersAt < 0 {
			d.usersAt, d.lines = len(d.lines), append(d.lines, "")
		}
	case strings.EqualFold(words[0], includeDirective) && len(words) == 2:
		// A relative path could come to mean another file, as dir is rewritten.
		if absolute, ok := d.now.included[words[1]]; ok {
			words[1] = absolute
		}
		d.lines = append(d.lines, formatDirective(includeDirective, words[1:]))
		return d.next.include(at, words[1:])
	case s == nil:
		d.add(line + "\n")
	case !slices.Contains(d.written, s):
		d.written = append(d.written, s)
		d.add(s.override(d.now, d.next))
	}
	return nil
}

func (d *draft) add(lines string) {
	d.lines = append(d.lines, lines)
	for line := range strings.Lines(lines) {
		_ = d.next.applyLine(place{}, line) // a mistake made since the start is left for its author
	}
}

// override returns the lines that give the setting its value in c, when it has that
// in from. Some directives only add to what there is, or have no line for nothing.
func (s *Setting) override(c, from *Config) string {
	switch s.value(c).(type) {
	case savePoints, paths, address:
		if s.Get(from) != "" {
			return formatDirective(s.Name, []string{""}) + s.directive(c)
		}
	}
	return s.directive(c)
}

// directive returns the line that gives the setting its value in c.
func (s *Setting) directive(c *Config) string {
	v := s.value(c)
	// The default is no schedule, which is not quite save "": see Diskless. A
	// server that has a disk must not come back without one.
	if _, ok := v.(savePoints); ok && len(c.Save) == 0 && (c.Save == nil || !c.StartedDiskless) {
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
