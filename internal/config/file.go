package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/resp"
)

const includeDirective = "include"

// A place is where a directive stands. It is zero for one that is in no file.
type place struct {
	origin string // file:line
	// within is the file, and those that include it.
	within []fs.FileInfo
}

func (p place) wrap(err error) error {
	if p.origin == "" {
		return err
	}
	return fmt.Errorf("%s: %w", p.origin, err)
}

// lines yields each line of a file, without its end, and where it stands.
func (p place) lines(path, text string) iter.Seq2[place, string] {
	return func(yield func(place, string) bool) {
		number := 0
		for line := range Lines(text) {
			number++
			if !yield(place{fmt.Sprintf("%s:%d", path, number), p.within}, line) {
				return
			}
		}
	}
}

// ApplyFile applies a config file.
func (c *Config) ApplyFile(path string) (err error) {
	if err := c.applyFile(place{}, path); err != nil {
		return err
	}
	c.File, err = filepath.Abs(path)
	return err
}

func (c *Config) applyFile(from place, path string) error {
	text, readErr := ReadText(path)
	info, statErr := os.Stat(path)
	if readErr != nil || statErr != nil {
		return fmt.Errorf("read config file: %w", cmp.Or(readErr, statErr))
	}
	if slices.ContainsFunc(from.within, func(outer fs.FileInfo) bool { return os.SameFile(outer, info) }) {
		return fmt.Errorf("%s includes itself", path)
	}
	from.within = append(slices.Clip(from.within), info)
	return c.applyText(from, path, text)
}

func (c *Config) applyText(from place, path, text string) error {
	for at, line := range from.lines(path, text) {
		if err := c.applyLine(at, line); err != nil {
			return at.wrap(err)
		}
	}
	return nil
}

func (c *Config) applyLine(at place, line string) error {
	if strings.Contains(line, "\x00") {
		return errors.New("the line holds a null byte, so the file is damaged or is not text")
	}
	if strings.HasPrefix(strings.TrimSpace(line), "#") {
		return nil
	}
	words, ok := resp.SplitArgs(line)
	switch {
	case !ok:
		return errors.New("unbalanced quotes")
	case len(words) == 0:
		return nil
	case len(words) == 1 && !isDirective(words[0]):
		return loneWord(words[0], directiveNames())
	}
	return c.apply(at, words[0], words[1:])
}

// include applies the files that a path or pattern names. As in Redis, a relative
// one starts from dir as the directives so far have left it.
func (c *Config) include(at place, args []string) error {
	if len(args) != 1 {
		return fmt.Errorf("%s takes one value, but has %d", includeDirective, len(args))
	}
	absolute, files, err := c.filesNamedBy(args[0])
	if err != nil {
		return fmt.Errorf("%s %s: %w", includeDirective, args[0], err)
	}
	if c.included == nil {
		c.included = map[string]string{}
	}
	c.included[args[0]] = absolute
	for _, file := range files {
		if err := c.applyFile(at, file); err != nil {
			return err
		}
	}
	return nil
}

var globEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`)

func (c *Config) filesNamedBy(name string) (absolute string, files []string, err error) {
	if absolute, err = filepath.Abs(c.Path(name)); err != nil {
		return "", nil, err
	}
	if _, err := os.Stat(absolute); err == nil || !strings.ContainsAny(name, "*?[") {
		return absolute, []string{absolute}, nil
	}
	// Glob would pass over a folder that it may not read, and a password in it.
	if _, err := os.ReadDir(filepath.Dir(absolute)); errors.Is(err, fs.ErrPermission) {
		return "", nil, err
	}
	if !filepath.IsAbs(name) {
		dir, err := filepath.Abs(c.Dir)
		if err != nil {
			return "", nil, err
		}
		absolute = filepath.Join(globEscaper.Replace(dir), name)
	}
	files, err = filepath.Glob(absolute)
	// As in a shell, only a dot matches the dot of a hidden file, such as an editor's.
	if !isHidden(absolute) {
		files = slices.DeleteFunc(files, isHidden)
	}
	return absolute, files, err
}

func isHidden(path string) bool { return strings.HasPrefix(filepath.Base(path), ".") }
