package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/config"
)

func TestSampleConfigHasTheDefaultsAndValidExamples(t *testing.T) {
	sample, defaults := config.Default(), config.Default()
	check(t, sample.ApplyFile("moonsett.conf"))
	for _, s := range config.Settings {
		if got, want := s.Get(sample), s.Get(defaults); got != want {
			t.Errorf("%s is %q, but its default is %q", s.Name, got, want)
		}
	}

	file := filepath.Join(t.TempDir(), "examples.conf")
	examples := regexp.MustCompile(`(?m)^#([a-z])`).ReplaceAllString(read(t, "moonsett.conf"), "$1")
	check(t, os.WriteFile(file, []byte(examples), 0o600))
	check(t, sample.ApplyFile(file))
	if sample.MetricsPort == 0 {
		t.Error("the examples were not applied")
	}
}

func TestUnsupportedTargetIsRefused(t *testing.T) {
	if err := release(t.TempDir(), []string{"windows/amd64"}); err == nil || !strings.Contains(err.Error(), "linux/amd64") {
		t.Errorf("got %v, want an error that lists the targets", err)
	}
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	check(t, err)
	return string(data)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
