package server

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/moonsett/moonsett/internal/config"
)

// A watcher has started the process, and wants to know how far it is.
type watcher interface {
	tell(stage) error
}

type stage int

const (
	loading stage = iota
	ready
	stopping
)

func (s *Server) tell(w watcher, reached stage) {
	if w == nil {
		return
	}
	if err := w.tell(reached); err != nil {
		s.log.Warn("cannot tell whoever started the server how far it is", "error", err)
	}
}

// findSupervisor returns nil unless supervised names one that started the process.
func findSupervisor(cfg *config.Config) watcher {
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

func (d systemd) tell(reached stage) error {
	nc, err := net.Dial("unixgram", d.socket)
	if err != nil {
		return err
	}
	_ = nc.SetWriteDeadline(time.Now().Add(5 * time.Second)) // it fails only once closed
	_, err = io.WriteString(nc, [...]string{
		loading:  "STATUS=Loading the data\n",
		ready:    "READY=1\nSTATUS=Ready to accept connections\n",
		stopping: "STOPPING=1\nSTATUS=Shutting down\n",
	}[reached])
	return errors.Join(err, nc.Close())
}

// upstart expects a job to stop itself once it is ready, and then lets it go on.
type upstart struct{}

func (upstart) tell(reached stage) error {
	if reached != ready {
		return nil
	}
	return syscall.Kill(os.Getpid(), syscall.SIGSTOP)
}
