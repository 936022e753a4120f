// Package process is what makes a server a good Unix service: its log file, its pidfile, running
// as a daemon, and telling a supervisor how far it is.
package process

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/moonsett/moonsett/internal/config"
)

// A Supervisor has started the process, and wants to know how far it is.
type Supervisor interface {
	Tell(State) error
}

// A State is how far a server is.
type State int

// The states, in order.
const (
	Loading State = iota
	Ready
	Stopping
)

// FindSupervisor returns nil unless supervised names one that started the process.
func FindSupervisor(cfg *config.Config) Supervisor {
	allows := func(name string) bool { return cfg.Supervised == name || cfg.Supervised == "auto" }
	if socket := os.Getenv("NOTIFY_SOCKET"); socket != "" && allows("systemd") {
		return systemd{socket}
	}
	if os.Getenv("UPSTART_JOB") != "" && allows("upstart") {
		return upstart{}
	}
	return nil
}

// systemd is told by datagrams, as sd_notify(3) describes.
type systemd struct{ socket string }

func (d systemd) Tell(reached State) error {
	nc, err := net.Dial("unixgram", d.socket)
	if err != nil {
		return err
	}
	_ = nc.SetWriteDeadline(time.Now().Add(5 * time.Second)) // it fails only once closed
	_, err = io.WriteString(nc, [...]string{
		Loading:  "STATUS=Loading the data\n",
		Ready:    "READY=1\nSTATUS=Ready to accept connections\n",
		Stopping: "STOPPING=1\nSTATUS=Shutting down\n",
	}[reached])
	return errors.Join(err, nc.Close())
}

// upstart expects a job to stop itself once it is ready, and then lets it go on.
type upstart struct{}

func (upstart) Tell(reached State) error {
	if reached != Ready {
		return nil
	}
	return syscall.Kill(os.Getpid(), syscall.SIGSTOP)
}
