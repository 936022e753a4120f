package netio

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/moonsett/moonsett/internal/config"
)

// Listen opens the addresses that bind, port, tls-port and unixsocket give.
func (t *Transport) Listen() (listeners []net.Listener, err error) {
	cfg := t.settings()
	if cfg.Port == 0 && cfg.TLSPort == 0 && cfg.UnixSocket == "" {
		return nil, errors.New("port is 0, so there is nothing to listen on")
	}
	if err := t.CheckTLS(cfg); err != nil {
		return nil, err
	}
	if listeners, err = t.openListeners(cfg); err != nil {
		CloseAll(listeners)
		return nil, err
	}
	if len(listeners) == 0 {
		return nil, errors.New("bind gives no address to listen on")
	}
	for i, l := range listeners {
		if cfg.TCPBacklog > 0 {
			setBacklog(l, cfg.TCPBacklog)
		}
		listeners[i] = t.Wrap(l)
	}
	return listeners, nil
}

// openListeners returns those that it has opened, even with an error.
func (t *Transport) openListeners(cfg *config.Config) (listeners []net.Listener, err error) {
	for _, port := range []int{cfg.Port, cfg.TLSPort} {
		if port == 0 {
			continue
		}
		for _, bind := range cfg.Bind {
			host, optional := strings.CutPrefix(bind, "-")
			l, err := ListenTCP(host, port)
			switch {
			case err == nil:
				listeners = append(listeners, l)
			case optional && !errors.Is(err, syscall.EADDRINUSE):
				t.log.Warn("skipping an optional bind address", "error", err)
			default:
				return listeners, fmt.Errorf("bind %s, port %d: %w", host, port, err)
			}
		}
	}
	if cfg.UnixSocket != "" {
		l, err := listenUnix(cfg.Path(cfg.UnixSocket), cfg.UnixSocketPerm)
		if err != nil {
			return listeners, fmt.Errorf("unixsocket: %w", err)
		}
		listeners = append(listeners, l)
	}
	return listeners, nil
}

// ListenTCP opens one address of bind. It keeps the two IP versions apart, as Redis does,
// so that "* ::*" is not the same socket twice.
func ListenTCP(host string, port int) (net.Listener, error) {
	network := "tcp4"
	if strings.Contains(host, ":") {
		network = "tcp6"
	}
	if host == "*" || host == "::*" {
		host = ""
	}
	return net.Listen(network, net.JoinHostPort(host, strconv.Itoa(port)))
}

// listenUnix replaces a socket that a killed server has left, but no other file.
func listenUnix(path string, mode fs.FileMode) (net.Listener, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		if probe, err := net.Dial("unix", path); err == nil {
			_ = probe.Close() // never used
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(path) // if it stays, listening fails
		}
	}
	if mode == 0 {
		return net.Listen("unix", path)
	}
	// Linux makes the file with the socket's own mode, so it is never open to others.
	restricted := net.ListenConfig{Control: func(_, _ string, socket syscall.RawConn) error {
		return socket.Control(func(fd uintptr) { _ = syscall.Fchmod(int(fd), uint32(mode)) })
	}}
	l, err := restricted.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, mode); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// setBacklog listens again, since Go always asks for the system's largest backlog.
// If that fails, the largest stays.
func setBacklog(l net.Listener, backlog int) {
	if socket, ok := l.(syscall.Conn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { _ = syscall.Listen(int(fd), backlog) })
		}
	}
}

// CloseAll closes listeners, some of which may be closed already.
func CloseAll(listeners []net.Listener) {
	for _, l := range listeners {
		_ = l.Close() // it holds nothing that could be lost
	}
}

// IsRemote reports whether an address is one of IP, but not of loopback.
func IsRemote(address net.Addr) bool {
	ip, err := netip.ParseAddrPort(address.String())
	return err == nil && !ip.Addr().IsLoopback()
}
