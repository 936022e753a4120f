package testbed

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// A Process is a child process and its log, which is all that it prints. Its
// methods are safe for concurrent use.
type Process struct {
	// Addr is the address that a server was told to listen on.
	Addr string

	cmd    *exec.Cmd
	log    sharedLog
	exited chan struct{} // closed once the log is complete
}

// Spawn starts a command in dir. The caller must kill it, or wait for it.
func Spawn(dir string, command ...string) (*Process, error) {
	p := &Process{cmd: exec.Command(command[0], command[1:]...), exited: make(chan struct{})}
	p.log.grown = make(chan struct{})
	p.cmd.Dir = dir
	p.cmd.Stdout = &p.log
	p.cmd.Stderr = &p.log
	// The race detector would otherwise sleep for a second at every exit.
	p.cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0 "+os.Getenv("GORACE"))
	p.cmd.SysProcAttr = dieWithParent()
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = p.cmd.Wait() // the outcome is kept in ProcessState
		close(p.exited)
	}()
	return p, nil
}

var (
	ready     = regexp.MustCompile(`(?i)ready to accept connections`)
	portTaken = regexp.MustCompile(`(?i)address already in use`)
)

// SpawnServer starts Moonsett or Redis in dir, on a free port, and waits until it
// logs that it is ready, which loglevel must allow. The caller must kill it, or
// wait for it.
func SpawnServer(dir string, command ...string) (*Process, error) {
	const tries = 5
	for try := 1; ; try++ {
		p, err := spawnOnFreePort(dir, command)
		if err != nil {
			return nil, err
		}
		// An answer on the port would prove nothing: another test may have taken it.
		if err = p.WatchLog("is ready", ready.MatchString); err == nil {
			return p, nil
		}
		p.Kill()
		if try == tries || !portTaken.MatchString(p.Log()) {
			return nil, err
		}
	}
}

func spawnOnFreePort(dir string, command []string) (*Process, error) {
	port, err := FreePort()
	if err != nil {
		return nil, err
	}
	p, err := Spawn(dir, slices.Concat(command, []string{"--port", port})...)
	if err == nil {
		p.Addr = net.JoinHostPort("127.0.0.1", port)
	}
	return p, err
}

// FreePort returns a loopback port that was free a moment ago.
func FreePort() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	_, port, _ := net.SplitHostPort(l.Addr().String())
	return port, l.Close()
}

// Pid returns the process's id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Log returns what the process has printed so far.
func (p *Process) Log() string {
	text, _ := p.log.read()
	return text
}

// AwaitLog waits until the log holds text.
func (p *Process) AwaitLog(text string) error {
	return p.WatchLog(fmt.Sprintf("logs %q", text), func(log string) bool { return strings.Contains(log, text) })
}

// WatchLog returns as soon as a condition on the log holds.
func (p *Process) WatchLog(what string, holds func(log string) bool) error {
	timeout := time.After(Patience)
	for {
		log, grown := p.log.read()
		if holds(log) {
			return nil
		}
		select {
		case <-grown:
			continue
		case <-p.exited:
			if log = p.Log(); holds(log) {
				return nil
			}
		case <-timeout:
		}
		return fmt.Errorf("gave up waiting until %q %s; its log:\n%s", p.cmd.Args, what, log)
	}
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(sig os.Signal) { _ = p.cmd.Process.Signal(sig) }

// Pause stops the process, which must be running. A signal alone would leave it a moment more.
func (p *Process) Pause() {
	p.Signal(syscall.SIGSTOP)
	for {
		if _, err := syscall.Wait4(p.Pid(), nil, syscall.WUNTRACED, nil); !errors.Is(err, syscall.EINTR) {
			return
		}
	}
}

// Resume lets a paused process run again.
func (p *Process) Resume() { p.Signal(syscall.SIGCONT) }

// Kill ends the process as kill -9 does, and waits until it is gone.
func (p *Process) Kill() {
	p.Signal(os.Kill)
	<-p.exited
}

// Wait waits until the process ends, and returns its exit status: -1 if a
// signal ended it.
func (p *Process) Wait() (int, error) {
	select {
	case <-p.exited:
		return p.cmd.ProcessState.ExitCode(), nil
	case <-time.After(Patience):
		return 0, errors.New("gave up waiting until the process ends")
	}
}

// A sharedLog can be read while it is written.
type sharedLog struct {
	mu    sync.Mutex
	text  strings.Builder
	grown chan struct{} // closed at the next write
}

func (l *sharedLog) Write(data []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	close(l.grown)
	l.grown = make(chan struct{})
	return l.text.Write(data)
}

func (l *sharedLog) read() (text string, grown <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String(), l.grown
}
