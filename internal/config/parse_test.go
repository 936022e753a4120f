package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func writeFile(t *testing.T, text string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "moonsett.conf")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func parse(t *testing.T, args ...string) *Config {
	t.Helper()
	c := Default()
	if err := c.ApplyArgs(args); err != nil {
		t.Fatalf("%q: %v", args, err)
	}
	return c
}

func expect(t *testing.T, c *Config, name, want string) {
	t.Helper()
	if got := Find(name).Get(c); got != want {
		t.Errorf("%s is %q, want %q", name, got, want)
	}
}

func TestFileIsReadAsAnyEditorSavesIt(t *testing.T) {
	t.Parallel()
	const text = "PORT 1\n\n  # it's a comment\n\tport 2\nrequirepass \"é #\\x41\"\nbind a\nbind b c\nsave 1 2\nsave 3 4"
	for name, enc := range map[string]encoding.Encoding{
		"UTF-8":         unicode.UTF8,
		"UTF-8 marked":  unicode.UTF8BOM,
		"UTF-16LE":      unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":      unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE bare": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE bare": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE":      utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
	} {
		t.Run(name, func(t *testing.T) {
			for _, newline := range []string{"\n", "\r\n", "\r"} {
				saved, err := enc.NewEncoder().String(strings.ReplaceAll(text, "\n", newline))
				if err != nil {
					t.Fatal(err)
				}
				c := parse(t, writeFile(t, saved))
				expect(t, c, "port", "2")
				expect(t, c, "requirepass", "é #A")
				expect(t, c, "bind", "b c")
				expect(t, c, "save", "1 2 3 4")
			}
		})
	}
}

func TestUnmarkedFileKeepsItsBytes(t *testing.T) {
	t.Parallel()
	expect(t, parse(t, writeFile(t, "requirepass \xe9\xff")), "requirepass", "\xe9\xff")
}

func TestErrorNamesFileAndLine(t *testing.T) {
	t.Parallel()
	for line, want := range map[string]string{
		"prot 1":             `unknown directive "prot"; the nearest is "port"`,
		"apendonly":          `unknown directive "apendonly"; the nearest is "appendonly"`,
		"MaxMemory_Policy x": `unknown directive "MaxMemory_Policy"; the nearest is "maxmemory-policy"`,
		"sentinel moniter":   `sentinel: unknown directive "moniter"; the nearest is "monitor"`,
		"port=1":             `unknown directive "port..."; the nearest is "port"`,
		"inculde x":          `unknown directive "inculde"; the nearest is "include"`,
		"\x00\x00":           "the line holds a null byte, so the file is damaged or is not text",
		"port":               "port takes one value, but has 0",
		"port 1 # comment":   "port takes one value, but has 3",
		"port 65536":         "port: argument must be between 0 and 65535 inclusive",
		"port x":             "port: argument couldn't be parsed into an integer",
		"appendonly true":    "appendonly: argument must be 'yes' or 'no'",
		"appendfsync yes":    "appendfsync: argument(s) must be one of the following: everysec, always, no",
		"save 60":            "save: Invalid save parameters",
		"save 0 1":           "save: Invalid save parameters",
		`requirepass "a`:     "unbalanced quotes",
	} {
		path := writeFile(t, "# comment\r\n\r\n"+line+"\r\nport 1")
		if err := Default().ApplyFile(path); err == nil || err.Error() != path+":3: "+want {
			t.Errorf("%s: got %v, want line 3 and %s", line, err, want)
		}
	}
}

func TestCommandLine(t *testing.T) {
	t.Parallel()
	file := writeFile(t, "port 1\ndatabases 2\nsave 1 2")
	tests := []struct {
		args       []string
		name, want string
	}{
		{[]string{file, "--port", "3"}, "port", "3"},
		{[]string{file, "--port", "3"}, "databases", "2"},
		{[]string{file, "--save", ""}, "save", ""},
		{[]string{file, "--save", "--port", "3"}, "save", ""},
		{[]string{file, "--save", "--port 3"}, "port", "3"},
		{[]string{"--save", "1 2", "--save", "3", "4"}, "save", "1 2 3 4"},
		{[]string{"--port 3", "--bind", "a", "-b"}, "bind", "a -b"},
		{[]string{"--requirepass", `a "b`}, "requirepass", `a "b`},
		{[]string{"--requirepass", "--secret", "--port", "3"}, "requirepass", "--secret"},
	}
	for _, tt := range tests {
		expect(t, parse(t, tt.args...), tt.name, tt.want)
	}
	if c := parse(t, file); c.File != file {
		t.Errorf("File is %q, want %q", c.File, file)
	}
}

func TestBadCommandLineIsRefused(t *testing.T) {
	t.Parallel()
	file := writeFile(t, "")
	for want, args := range map[string][]string{
		"read config file":       {file + ".missing"},
		"expected a --directive": {file, "port", "1"},
		"is not a directive":     {"--"},
		"unknown directive":      {"--prot", "1"},
		"port takes one value":   {"--port", "--databases", "1"},
	} {
		if err := Default().ApplyArgs(args); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", args, err, want)
		}
	}
}

func TestSizesHaveUnits(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]int64{
		"7": 7, "7b": 7, "2k": 2000, "2KB": 2048, "3m": 3e6, "3Mb": 3 << 20, "4g": 4e9, "4gb": 4 << 30,
		"": -1, "0": -1, "mb": -1, "-1": -1, "1.5gb": -1, "1 gb": -1, "1tb": -1, "1bk": -1, "17179869185gb": -1,
	} {
		got := int64(-1)
		if err := (size{&got, 1}).Set(text); got != want || (err != nil) != (want < 0) {
			t.Errorf("%q: got %d, %v, want %d", text, got, err, want)
		}
	}
}

func TestDiskIsGivenUpOnlyWhenAskedTwice(t *testing.T) {
	t.Parallel()
	tests := []struct {
		file, fsync string
		diskless    bool
	}{
		{"", "always", false},
		{`save ""`, "always", false},
		{"appendonly no", "everysec", false},
		{"appendonly no\nappendfsync no", "no", false},
		{"appendonly no\nsave ''\nsave 1 1", "everysec", false},
		{"appendonly no\nsave 1 1\nsave ''", "everysec", true},
	}
	for _, tt := range tests {
		if c := parse(t, writeFile(t, tt.file)); c.Fsync() != tt.fsync || c.Diskless() != tt.diskless {
			t.Errorf("%q: got %s and %v, want %s and %v", tt.file, c.Fsync(), c.Diskless(), tt.fsync, tt.diskless)
		}
	}
}

func TestEverySettingTakesBackWhatItShows(t *testing.T) {
	t.Parallel()
	for _, s := range Settings {
		c := Default()
		shown := s.Get(c)
		if err := s.Set(c, shown); err != nil || s.Get(c) != shown || Find(s.Name) != s {
			t.Errorf("%s: %q comes back as %q, %v", s.Name, shown, s.Get(c), err)
		}
	}
}
