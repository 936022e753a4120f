//go:build long

package main

import (
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func requireTools(t *testing.T) {
	t.Helper()
	if runtime.GOOS != "linux" {
		t.Skip("the benchmark reads CPU times from /proc")
	}
	testbed.Require(t, "redis-server")
	testbed.Require(t, "redis-benchmark")
}

const peerName = `(Redis|Valkey) \d+\.\d+\.\d+`

func TestBenchPrintsARowForEachWorkloadChosen(t *testing.T) {
	requireTools(t)
	var out strings.Builder
	args := []string{"-pairs", "2", "-rows", "evalsha", "-peers", "redis-server,absent-server,./absent,redis-server"}
	if err := run(t.Context(), args, &out); err != nil {
		t.Fatal(err)
	}
	want := `^absent-server .* left out\n./absent .* left out\n` +
		`Moonsett(, ` + peerName + `){2}; appendfsync always; the data is on \S+, where a sync takes [\d.]+ µs\n(.*\n){3}` +
		`EVALSHA +[\d.]+ +[\d.]+-[\d.]+( +[\d.]+){4} +` + peerName + ` \(` + peerName + `: [\d.]+\)\n$`
	if !regexp.MustCompile(want).MatchString(out.String()) {
		t.Errorf("it printed:\n%s", &out)
	}
}

func TestFileSystemIsThatOfTheNearestMount(t *testing.T) {
	requireTools(t)
	if kind, err := fileSystemOf("/proc/self/fd"); kind != "proc" || err != nil {
		t.Errorf("got %q, %v", kind, err)
	}
}

func TestEachModeReports(t *testing.T) {
	requireTools(t)
	// Writes are counted only on a disk, which the folder of the build is likelier to be on than /tmp.
	t.Setenv("TMPDIR", filepath.Dir(testbed.Launch{NoRace: true}.Path(t)))
	const positive = ` +[\d.]*[1-9][\d.]*`
	for args, want := range map[string]string{
		"-mode replica -pairs 1 -rows evalsha":    `quartiles\nEVALSHA( +-?\d+% +-?\d+% to -?\d+%){2}\n$`,
		"-mode sync -pairs 1 -rows set":           `async op/s\nSET +[\d.]+ +[\d.]+-[\d.]+( +\d+){2}\n$`,
		"-pairs 1 -rows set1,bucket,queue,cycles": `\nSET from one client .*\nToken bucket .*\nJob queue .*\nLock cycles .*\n$`,
		"-mode memory -keys 2000":                 `^(.*ratio [\d.]+\n){5}$`,
		"-mode idle -keys 2000 -pairs 1":          `^% of a core.*` + positive + `, ` + peerName + positive + `, ratio` + positive + `\n$`,
		"-mode latency -keys 2000":                `^p99 .* of 1 ms.* ratio` + positive + `\n$`,
		"-mode lua -pairs 1":                      `^(.*ratio [\d.]+\n){2}$`,
		"-mode fullsync -keys 20000":              `^20000 keys .* 2\.2 MiB\n(.*\n){2}added .* \d+% of the data\n$`,
		"-mode store -keys 2000":                  `^(.*` + positive + `, ` + peerName + positive + `, ratio` + positive + `\n){9}$`,
	} {
		var out strings.Builder
		if err := run(t.Context(), strings.Fields(args+" -peers redis-server"), &out); err != nil {
			t.Fatal(err)
		}
		_, report, _ := strings.Cut(out.String(), "\n")
		if !regexp.MustCompile(want).MatchString(report) {
			t.Errorf("with %s it printed:\n%s", args, &out)
		}
	}
}

func TestOtherBuildsTakeThePlaceOfEitherServer(t *testing.T) {
	requireTools(t)
	t.Chdir(filepath.Dir(testbed.Launch{NoRace: true}.Path(t)))
	for args, want := range map[string]string{
		"-program moonsett -against ./moonsett -mode store -keys 1000 -rows stall": `^Moonsett, Rival; .*\n(.*, Rival .*\n){2}$`,
		"-program moonsett -against moonsett -pairs 1 -rows set":                   `\nSET .* Rival\n$`,
		"-program missing -mode lua":                                               `\nMoonsett: .*/missing: no such file`,
		"-program moonsett -against missing -mode lua -pairs 1":                    `\nRival: .*/missing: no such file`,
		"-against moonsett -mode scale":                                            `has no rival`,
		"-peers absent-server":                                                     `no peer is installed`,
	} {
		var out strings.Builder
		if err := run(t.Context(), strings.Fields(args), &out); err != nil {
			out.WriteString(err.Error())
		}
		if !regexp.MustCompile(want).MatchString(out.String()) {
			t.Errorf("with %s it printed:\n%s", args, &out)
		}
	}
}

func TestErrorRepliesFailTheRun(t *testing.T) {
	requireTools(t)
	moonsett := setup{command: []string{testbed.Launch{NoRace: true}.Path(t)}}
	unprepared := workload{clients: connections, pipeline: 1, command: evalsha}
	_, err := compare(t.Context(), unprepared, 1, moonsett, moonsett)
	if err == nil || !strings.Contains(err.Error(), "NOSCRIPT") {
		t.Errorf("got %v", err)
	}
}
