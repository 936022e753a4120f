package process

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime/debug"
	"syscall"

	"github.com/moonsett/moonsett/internal/config"
)

// Go cannot fork, so a daemon is a second run of the same command line. A variable
// tells it that it is one. It has a pipe to its parent, on which it sends
// daemonReady or else an error.
const (
	daemonVariable = "MOONSETT_DAEMON"
	daemonPipe     = 3
	daemonReady    = "\x00"
)

// Daemonize starts the daemon, and returns once that is ready or has failed.
func Daemonize(cfg *config.Config) error {
	if err := checkRereadable(cfg); err != nil {
		return err
	}
	program, err := os.Executable()
	if err != nil {
		return fmt.Errorf("daemonize: %w", err)
	}
	in, out, err := os.Pipe()
	if err != nil {
		return fmt.Errorf("daemonize: %w", err)
	}
	defer func() { _ = in.Close() }() // it was only read
	daemon := exec.Cmd{
		Path: program, Args: os.Args, Env: append(os.Environ(), daemonVariable+"=1"),
		ExtraFiles: []*os.File{out}, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if err := errors.Join(daemon.Start(), out.Close()); err != nil {
		return fmt.Errorf("daemonize: %w", err)
	}
	word, err := io.ReadAll(in)
	if err != nil {
		return fmt.Errorf("daemonize: %w", err)
	}
	if string(word) == daemonReady {
		return daemon.Process.Release()
	}
	_ = daemon.Wait() // the outcome is kept in ProcessState
	if len(word) == 0 {
		return fmt.Errorf("the server ended before it was ready: %s", daemon.ProcessState)
	}
	return errors.New(string(word))
}

// checkRereadable keeps a daemon from finding an empty config, and so starting
// without its password.
func checkRereadable(cfg *config.Config) error {
	if info, err := os.Stat(cfg.File); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("daemonize: the config must be a regular file, since it is read again, but %s is not", cfg.File)
	}
	return nil
}

// logCrashes has the runtime say in logfile why it crashed. A daemon has no standard error.
func logCrashes(cfg *config.Config) error {
	if cfg.LogFile == "" || cfg.LogFile == "stdout" {
		return nil
	}
	// Opening the log finds the same faults, and reports them.
	if file, err := os.OpenFile(cfg.Path(cfg.LogFile), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600); err == nil {
		if err := errors.Join(debug.SetCrashOutput(file, debug.CrashOptions{}), file.Close()); err != nil {
			return fmt.Errorf("logfile: %w", err)
		}
	}
	return nil
}

// A Parent is the run of the command that waits for this one.
type Parent struct{ pipe *os.File }

// FindParent returns nil unless the process is a daemon.
func FindParent() *Parent {
	if os.Getenv(daemonVariable) == "" {
		return nil
	}
	// Whatever a plugin starts must inherit neither.
	_ = os.Unsetenv(daemonVariable) // it fails only for a malformed name
	syscall.CloseOnExec(daemonPipe)
	return &Parent{os.NewFile(daemonPipe, "the pipe to the parent")}
}

// Prepare readies the daemon to run with cfg.
func (*Parent) Prepare(cfg *config.Config) error {
	if err := checkRereadable(cfg); err != nil {
		return err
	}
	return logCrashes(cfg)
}

// Tell implements Supervisor.
func (p *Parent) Tell(reached State) error {
	if reached != Ready {
		return nil
	}
	return p.send(daemonReady)
}

// Fail passes on err, if there is one, and returns it.
func (p *Parent) Fail(err error) error {
	if err != nil {
		_ = p.send(err.Error()) // once the server has been ready, the parent is gone
	}
	return err
}

func (p *Parent) send(word string) error {
	_, err := p.pipe.WriteString(word)
	return errors.Join(err, p.pipe.Close())
}
