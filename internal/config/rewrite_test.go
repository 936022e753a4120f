package config

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/resp"
)

func anyUser(UserLine) bool { return true }

func expectSameSettings(t *testing.T, got, want *Config) {
	t.Helper()
	for _, s := range Settings {
		if s.Get(got) != s.Get(want) {
			t.Errorf("%s is %q, want %q", s.Name, s.Get(got), s.Get(want))
		}
	}
}

// changed starts from a main file that may include "other", and changes settings.
func changed(t *testing.T, main, other string, pairs ...string) *Config {
	t.Helper()
	dir := writeTree(t, map[string]string{"main": "dir $DIR\n" + main, "other": other})
	c := parse(t, filepath.Join(dir, "main"))
	c.StartedDiskless = c.Diskless()
	for pair := range slices.Chunk(pairs, 2) {
		if err := Find(pair[0]).Set(c, pair[1]); err != nil {
			t.Fatal(err)
		}
	}
	return c
}

func TestRewriteOverridesIncludedFiles(t *testing.T) {
	t.Parallel()
	const start, end = "dir $DIR\n", "\n" + rewriteHeading + "\n"
	tests := []struct {
		name, main, other string
		set               []string
		want              string
	}{
		{
			"what is included is not copied", "include other", "requirepass a\nsave 1 1\nplugin-load p",
			nil, "include $DIR/other\n",
		},
		{
			"a later file is overridden", "port 1\ninclude o*", "port 2",
			[]string{"port", "3"}, "port 3\ninclude $DIR/o*\n" + end + "port 3\n",
		},
		{
			"a default comes back", "include other", "requirepass a\nreplicaof h 1\nsave 1 1",
			[]string{"requirepass", "", "replicaof", "no one", "save", ""},
			"include $DIR/other\n" + end + "requirepass \"\"\nsave \"\"\nreplicaof \"\"\n",
		},
		{
			"a list does not grow", "include other", "save 1 1",
			[]string{"save", "2 2"}, "include $DIR/other\n" + end + "save \"\"\nsave 2 2\n",
		},
		{
			"other directives stay as they are", "SENTINEL monitor m h 1 2\ninclude other\nrename-command  KEYS ''\nvm-pages 1\na.b c",
			"sentinel auth-pass m a", nil, "SENTINEL monitor m h 1 2\ninclude $DIR/other\nrename-command  KEYS ''\nvm-pages 1\na.b c\n",
		},
		{"a sentinel gains nothing", "sentinel", "", nil, "sentinel\n"},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			c := changed(t, tt.main, tt.other, tt.set...)
			for range 2 {
				if err := c.Rewrite(anyUser); err != nil {
					t.Fatal(err)
				}
				got, err := os.ReadFile(c.File)
				if want := strings.ReplaceAll(start+tt.want, "$DIR", c.Dir); err != nil || string(got) != want {
					t.Fatalf("got %v and\n%s\nwant\n%s", err, got, want)
				}
				expectSameSettings(t, parse(t, c.File), c)
			}
		})
	}
}

func TestRewriteFindsIncludedFileAfterDirHasChanged(t *testing.T) {
	t.Parallel()
	c := changed(t, "include other", "port 2", "dir", t.TempDir())
	if err := c.Rewrite(anyUser); err != nil {
		t.Fatal(err)
	}
	expectSameSettings(t, parse(t, c.File), c)
}

func TestRewriteNeverGivesUpTheDisk(t *testing.T) {
	t.Parallel()
	for _, other := range []string{"save ''", "save 1 1"} {
		c := changed(t, "include other", other, "save", "", "appendonly", "no")
		if err := c.Rewrite(anyUser); err == nil || !strings.Contains(err.Error(), "would store nothing") {
			t.Errorf("%s: got %v", other, err)
		}
	}
}

// FuzzFile checks that any file is refused or read, and that what is read comes
// back from a rewrite, whatever value a client has set since.
func FuzzFile(f *testing.F) {
	for _, seed := range []string{
		"port 1\r\n# a\n\tBIND a 'b c'\nsave 1 2\nsave ''\nappendonly no",
		"requirepass \"\\x00\\n\"\nslaveof ::1 2\nplugin-load 'a b'\nuser a on >b\na.b c",
		"client-output-buffer-limit slave 1k 2mb 3\nnotify-keyspace-events KEA\noom-score-adj-values 1 2",
		"sentinel\nsentinel monitor m h 1 2\nsentinel auth-pass m a\nrename-command a ''\nunixsocketperm 700",
		"\xff\xfeh\x00z\x00 \x001\x00", "\xef\xbb\xbfprot=1",
	} {
		f.Add([]byte(seed), uint(0), "")
	}
	for i, s := range Settings {
		f.Add([]byte(s.Name+" "+s.Default), uint(i), "a\nport 1")
	}
	f.Fuzz(func(t *testing.T, data []byte, setting uint, value string) {
		text, err := decode(data)
		c := Default()
		if err != nil || includes(text) || c.applyText(place{}, "fuzz", text) != nil {
			return
		}
		_ = c.CheckPluginSettings(nil) // it need only return
		c.StartedDiskless = c.Diskless()
		if s := Settings[setting%uint(len(Settings))]; !s.Fixed {
			_ = s.Set(c, value) // a refused value must leave no trace either
		}
		if text, err = c.rewritten(text, anyUser); err != nil {
			t.Fatal(err)
		}
		again := Default()
		if read, err := decode([]byte(text)); err != nil || again.applyText(place{}, "fuzz", read) != nil {
			t.Fatalf("this cannot be read:\n%s", text)
		}
		expectSameSettings(t, again, c)
		if again.Diskless() && !c.StartedDiskless {
			t.Errorf("this gives up the disk:\n%s", text)
		}
	})
}

// includes tells the inputs that could read any file on the machine.
func includes(text string) bool {
	for line := range Lines(text) {
		if words, _ := resp.SplitArgs(line); len(words) > 0 && strings.ToLower(words[0]) == includeDirective {
			return true
		}
	}
	return false
}
