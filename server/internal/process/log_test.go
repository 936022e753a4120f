package process_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

// startWithLogFile returns a function that waits until the log holds some text.
func startWithLogFile(t *testing.T) (srv *testbed.Embedded, path string, await func(string) string) {
	t.Helper()
	srv = testbed.Start(t, server.Logger(nil), server.Set("logfile", "server.log"))
	path = filepath.Join(srv.Dir, "server.log")
	return srv, path, func(text string) (log string) {
		t.Helper()
		testbed.Eventually(t, "the log holds "+text, func() bool {
			data, err := os.ReadFile(path)
			log = string(data)
			return err == nil && strings.Contains(log, text)
		})
		return log
	}
}

func logLine(c *testbed.Client, level, text string) {
	c.Expect(":1", "EVAL", "redis.log(redis.LOG_"+level+", ARGV[1]) return 1", "0", text)
}

func TestLogFileIsPrivateAndOutlastsRestartAndRotation(t *testing.T) {
	t.Parallel()
	srv, path, await := startWithLogFile(t)
	logLine(srv.Dial(), "NOTICE", "one")
	await("msg=one")
	srv.Restart()
	c := srv.Dial()
	logLine(c, "NOTICE", "two")
	if log := await("msg=two"); !strings.Contains(log, "msg=one") {
		t.Errorf("the restart has left\n%s", log)
	}
	if err := os.Rename(path, path+".1"); err != nil {
		t.Fatal(err)
	}
	logLine(c, "NOTICE", "three")
	await("msg=three")
	for _, file := range []string{path, path + ".1"} {
		if info, err := os.Stat(file); err != nil || info.Mode() != 0o600 {
			t.Errorf("%s: %v, %v", file, info, err)
		}
	}
}

func TestLogFileThatCannotBeOpenedStopsTheStart(t *testing.T) {
	t.Parallel()
	_, err := server.New(server.Set("dir", t.TempDir()), server.Set("logfile", "missing/server.log"))
	if err == nil || !strings.HasPrefix(err.Error(), "logfile: open ") {
		t.Errorf("got %v", err)
	}
}

func TestLogLevelChangesAtOnce(t *testing.T) {
	t.Parallel()
	srv, _, await := startWithLogFile(t)
	c := srv.Dial()
	logLine(c, "VERBOSE", "dropped")
	c.Expect("+OK", "CONFIG", "SET", "loglevel", "verbose")
	logLine(c, "DEBUG", "dropped")
	logLine(c, "VERBOSE", "kept")
	if log := await("level=VERBOSE msg=kept"); strings.Contains(log, "dropped") {
		t.Error(log)
	}
}

func TestNoTextBreaksOutOfItsLogLine(t *testing.T) {
	t.Parallel()
	srv, _, await := startWithLogFile(t)
	logLine(srv.Dial(), "WARNING", "a\" forged=1\r\nlevel=ERROR\x1b[2J\u2028\x85")
	await(`msg="a\" forged=1\r\nlevel=ERROR\x1b[2J\u2028\x85" script=`)
}
