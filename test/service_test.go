package test

import (
	"bufio"
	"errors"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// pidIn returns the process id in a file, or 0.
func pidIn(path string) int {
	text, _ := os.ReadFile(path)
	pid, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return pid
}

func isAbsent(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// daemonArgs returns the arguments for a daemon in dir, which does not outlive the test.
func daemonArgs(t *testing.T, dir string) (args []string, addr, pidFile string) {
	t.Helper()
	port, pidFile := testbed.SparePort(t), filepath.Join(dir, "moonsett.pid")
	t.Cleanup(func() {
		if pid := pidIn(pidFile); pid > 0 {
			_ = syscall.Kill(pid, syscall.SIGKILL) // it may have ended
		}
	})
	return []string{"--daemonize", "yes", "--pidfile", "moonsett.pid", "--port", port}, "127.0.0.1:" + port, pidFile
}

func TestDaemonIsReadyWhenTheCommandReturns(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	args, addr, pidFile := daemonArgs(t, dir)
	run(t, dir, 0, args...)
	c, pid := testbed.Dial(t, addr), pidIn(pidFile)
	c.Expect("+OK", "SET", "k", "v")
	c.Expect("…process_id:"+strconv.Itoa(pid)+`\r…`, "INFO", "server")
	if group, err := syscall.Getpgid(pid); err != nil || group != pid {
		t.Errorf("the daemon %d is in the process group %d, %v", pid, group, err)
	}

	// A second one fails with its cause, and leaves the first its file.
	expectText(t, run(t, dir, 1, args...), "address already in use")
	expectText(t, run(t, dir, 1, append(args, "--port", testbed.SparePort(t))...), "store-dir", "in use")
	if got := pidIn(pidFile); got != pid {
		t.Fatalf("the pidfile holds %d, want %d", got, pid)
	}

	c.Send("SHUTDOWN")
	testbed.Eventually(t, "the pidfile is gone", func() bool { return isAbsent(pidFile) })
}

func TestDaemonThatDiesWhileLoadingFailsTheCommand(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	args, _, pidFile := daemonArgs(t, dir)
	holdLoad(t, dir)
	parent, err := testbed.Spawn(dir, append([]string{testbed.Launch{}.Path(t)}, args...)...)
	if err != nil {
		t.Fatal(err)
	}
	defer parent.Kill()
	testbed.Eventually(t, "there is a pidfile", func() bool { return pidIn(pidFile) > 0 })
	if err := errors.Join(syscall.Kill(pidIn(pidFile), syscall.SIGKILL), os.Remove(pidFile)); err != nil {
		t.Fatal(err)
	}
	if status, err := parent.Wait(); status != 1 {
		t.Errorf("exit status %d, %v", status, err)
	}
	expectText(t, parent.Log(), "ended before it was ready", "killed")
}

func TestDaemonNeedsAConfigThatCanBeReadAgain(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	args, _, _ := daemonArgs(t, dir)
	expectText(t, run(t, dir, 1, append([]string{os.DevNull}, args...)...), "regular file")
}

func TestPidfileReplacesAStaleOneAndGoesAtTheStop(t *testing.T) {
	t.Parallel()
	pidFile := filepath.Join(t.TempDir(), "pid")
	srv := testbed.StartBinary(t, "--pidfile", pidFile)
	for _, stale := range []int{srv.Pid(), os.Getpid()} { // the second has gone to another program
		srv.Kill()
		writeFile(t, pidFile, strconv.Itoa(stale))
		srv.Restart()
		if pidIn(pidFile) != srv.Pid() {
			t.Errorf("the pidfile holds %d, want %d", pidIn(pidFile), srv.Pid())
		}
	}
	stop(t, srv)
	if !isAbsent(pidFile) {
		t.Error("the pidfile is still there")
	}
}

func TestServerDoesWithoutItsPidfileAndSupervisor(t *testing.T) {
	t.Setenv("NOTIFY_SOCKET", "")
	srv := testbed.StartBinary(t, "--pidfile", "absent/pid", "--supervised", "systemd")
	expectText(t, srv.Log(), "cannot write the pidfile", "supervised has no effect")
	srv.Dial().Expect("+PONG", "PING")
	stop(t, srv)
}

func TestSystemdHearsOfEachStage(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "n")
	systemd, err := net.ListenPacket("unixgram", socket)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = systemd.Close() }() // it was only read
	expect := func(want string) {
		t.Helper()
		message := make([]byte, 256)
		_ = systemd.SetDeadline(time.Now().Add(testbed.Patience))
		n, _, err := systemd.ReadFrom(message)
		if err != nil || !strings.HasPrefix(string(message[:n]), want) {
			t.Fatalf("systemd got %q, %v; want %q", message[:n], err, want)
		}
	}
	t.Setenv("NOTIFY_SOCKET", socket)

	// Under a supervisor, daemonize is ignored.
	dir := t.TempDir()
	args, _, pidFile := daemonArgs(t, dir)
	srv, finish := startLoading(t, dir, append(args, "--supervised", "auto")...)
	expect("STATUS=Loading")
	finish()
	expect("READY=1\n")
	srv.Dial().Expect(`"v"`, "GET", "k")
	if pidIn(pidFile) != srv.Pid() {
		t.Fatal("the server has become a daemon")
	}
	stop(t, srv)
	expect("STOPPING=1\n")
}

func TestUpstartSeesTheServerStopOnceItIsReady(t *testing.T) {
	t.Setenv("UPSTART_JOB", "moonsett")
	srv := testbed.StartBinary(t, "--supervised", "upstart")
	testbed.Eventually(t, "the server has stopped itself", func() bool {
		state, _ := exec.Command(testbed.Require(t, "ps"), "-o", "stat=", "-p", strconv.Itoa(srv.Pid())).Output()
		return strings.Contains(string(state), "T")
	})
	srv.Signal(syscall.SIGCONT)
	srv.Dial().Expect("+PONG", "PING")
}

// awaitLogFile waits until the file at path holds text.
func awaitLogFile(t *testing.T, path, text string) {
	t.Helper()
	testbed.Eventually(t, path+" holds "+text, func() bool {
		log, _ := os.ReadFile(path)
		return strings.Contains(string(log), text)
	})
}

func TestHangupEndsNeitherTheLoadNorTheServer(t *testing.T) {
	t.Parallel()
	srv, finish := startLoading(t, t.TempDir())
	hangUp := func(nth int) {
		t.Helper()
		srv.Signal(syscall.SIGHUP)
		if err := srv.WatchLog("logs the signal", func(log string) bool { return strings.Count(log, "ignoring SIGHUP") == nth }); err != nil {
			t.Fatal(err)
		}
	}
	hangUp(1)
	finish()
	srv.AwaitLog("ready to accept connections")
	hangUp(2)
	srv.Dial().Expect(`"v"`, "GET", "k")
	stop(t, srv)
}

func TestHangupReopensTheLogOfADaemon(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	args, addr, pidFile := daemonArgs(t, dir)
	run(t, dir, 0, append(args, "--logfile", "log")...)
	log := filepath.Join(dir, "log")
	if err := errors.Join(os.Rename(log, log+".1"), syscall.Kill(pidIn(pidFile), syscall.SIGHUP)); err != nil {
		t.Fatal(err)
	}
	awaitLogFile(t, log, "reopened the log")
	testbed.Dial(t, addr).Expect("+PONG", "PING")

	// The report of a crash goes to the new file too.
	if err := errors.Join(syscall.Kill(pidIn(pidFile), syscall.SIGQUIT), os.Remove(pidFile)); err != nil {
		t.Fatal(err)
	}
	awaitLogFile(t, log, "goroutine ")
}

func TestServerOutlivesTheReaderOfItsLog(t *testing.T) {
	t.Parallel()
	port := testbed.SparePort(t)
	cmd := exec.CommandContext(t.Context(), testbed.Launch{}.Path(t), "--port", port, "--dir", t.TempDir())
	log, err := cmd.StdoutPipe()
	if err := errors.Join(err, cmd.Start()); err != nil {
		t.Fatal(err)
	}
	for lines := bufio.NewScanner(log); lines.Scan() && !strings.Contains(lines.Text(), "ready to accept"); {
		t.Log(lines.Text())
	}
	// Each of the signals is logged.
	if err := errors.Join(log.Close(), cmd.Process.Signal(syscall.SIGHUP), cmd.Process.Signal(syscall.SIGTERM), cmd.Wait()); err != nil {
		t.Error(err)
	}
}
