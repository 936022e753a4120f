package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// writeTree writes files into a new folder, for which $DIR stands in their text.
func writeTree(t *testing.T, files map[string]string) (dir string) {
	t.Helper()
	dir = t.TempDir()
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(strings.ReplaceAll(text, "$DIR", dir)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestIncludedFilesApplyWhereTheyAreNamed(t *testing.T) {
	t.Parallel()
	dir := writeTree(t, map[string]string{
		"main":              "port 1\ndatabases 1\ndir $DIR/[a]\nINCLUDE conf.d/*\ninclude none/*.conf\ninclude last\ndatabases 9",
		"[a]/conf.d/b":      "port 3\nsave 3 3\ninclude last",
		"[a]/conf.d/a":      "port 2\nsave 2 2\ndatabases 2",
		"[a]/conf.d/.a.swp": "not a config file",
		"[a]/last":          "save 4 4",
	})
	main := filepath.Join(dir, "main")
	c := parse(t, main, "--include", "last")
	expect(t, c, "port", "3")
	expect(t, c, "databases", "9")
	expect(t, c, "save", "2 2 3 3 4 4 4 4 4 4")
	if c.File != main {
		t.Errorf("File is %q, want %q", c.File, main)
	}
}

func TestBadIncludeNamesEachFileOnTheWay(t *testing.T) {
	t.Parallel()
	dir := writeTree(t, map[string]string{"typo": "\nprot 1", "back": "include $DIR/link", "folder/file": ""})
	main := filepath.Join(dir, "main")
	if err := os.Symlink(main, filepath.Join(dir, "link")); err != nil {
		t.Fatal(err)
	}
	for line, want := range map[string]string{
		"include $DIR/typo":    `$DIR/typo:2: unknown directive "prot"; the nearest is "port"`,
		"include $DIR/back":    "$DIR/back:1: $DIR/link includes itself",
		"include $DIR/m*":      "$DIR/main includes itself",
		"include $DIR/missing": "read config file: open $DIR/missing: no such file or directory",
		"include $DIR/folder":  "read config file: read $DIR/folder: is a directory",
		"include $DIR/[":       "include $DIR/[: syntax error in pattern",
		"include a b":          "include takes one value, but has 2",
	} {
		if err := os.WriteFile(main, []byte(strings.ReplaceAll(line, "$DIR", dir)), 0o600); err != nil {
			t.Fatal(err)
		}
		want = main + ":1: " + strings.ReplaceAll(want, "$DIR", dir)
		if err := Default().ApplyFile(main); err == nil || err.Error() != want {
			t.Errorf("%s: got %v, want %s", line, err, want)
		}
	}
}

func TestJoinedFilesKeepNoByteOrderMark(t *testing.T) {
	t.Parallel()
	expect(t, parse(t, writeFile(t, "\uFEFF# caf\xe9\r\nport 1\r\n\uFEFFport 2\n")), "port", "2")
}

func TestErrorsRepeatNoPassword(t *testing.T) {
	t.Parallel()
	refusal := func(args ...string) error {
		c := Default()
		if err := c.ApplyArgs(args); err != nil {
			return err
		}
		return c.CheckPluginSettings(nil)
	}
	cases := [][]string{
		{"--requirepass=s3cret"}, {"--masterauth=s3cret.x"}, {`--requirepass "s3cret`}, {writeFile(t, ""), "requirepass=s3cret"},
	}
	for _, line := range []string{
		"requirepas s3cret", "requirepass=s3cret", "requirepass:s3cret.x", `requirepass"s3cret"`, "REQUIREPASS\u00a0s3cret",
		"requirepass s3cret s3cret", `masterauth "s3cret`, "s3cret", "s3cret.x", ">s3cret ~*", "tls-key-file-pass s3cret",
		"rename-command s3cret", "rename-command CONFIG s3cret x", "sentinel auth-pass s3cret mymaster", "sentinel sentinel-pass=s3cret",
	} {
		cases = append(cases, []string{writeFile(t, line)})
	}
	for i, args := range cases {
		if err := refusal(args...); err == nil || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("case %d: got %v", i, err)
		}
	}
}
