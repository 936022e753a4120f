package rpc

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"

	"github.com/moonsett/moonsett/internal/resp"
)

// Credentials are the arguments of AUTH, which is not sent if Password is empty.
type Credentials struct {
	User, Password string
	// Required makes Upgrade fail if the server does not check the password.
	Required bool
}

// A Session speaks RESP to another node, as an ordinary client, until its connection is upgraded.
type Session struct {
	nc net.Conn
	in *bufio.Reader
}

// NewSession begins a session on a new connection.
func NewSession(nc net.Conn) *Session { return &Session{nc, bufio.NewReader(nc)} }

func (s *Session) send(commands ...[]string) error {
	var request resp.Buffer
	for _, args := range commands {
		request.Command(args...)
	}
	_, err := s.nc.Write(request.Bytes())
	return err
}

func (s *Session) receive() (string, error) {
	line, err := s.in.ReadSlice('\n')
	return strings.TrimSpace(string(line)), err
}

// Do sends a command, and returns its reply, which must be one line.
func (s *Session) Do(args ...string) (string, error) {
	if err := s.send(args); err != nil {
		return "", err
	}
	return s.receive()
}

// withLogin returns the commands to send for command to run with the credentials.
func (as Credentials) withLogin(command ...string) [][]string {
	switch {
	case as.Password == "":
		return [][]string{command}
	case as.User == "":
		return [][]string{{"AUTH", as.Password}, command}
	}
	return [][]string{{"AUTH", as.User, as.Password}, command}
}

var errNotMoonsett = errors.New("it is not Moonsett, or too old a release")

// Upgrade logs in, and sends the subcommand of MOONSETT after which the connection is no longer a client's.
func (s *Session) Upgrade(as Credentials, args ...string) error {
	commands := as.withLogin(append([]string{"MOONSETT"}, args...)...)
	if err := s.send(commands...); err != nil {
		return err
	}
	// Only the last reply counts, since a node that needs no password may refuse one.
	var replies []string
	for range commands {
		line, err := s.receive()
		if err != nil && len(replies) == 0 {
			return err
		}
		replies = append(replies, line)
	}
	switch last := replies[len(replies)-1]; {
	case last == "+OK" && as.Required && replies[0] != last:
		return errors.New("it does not have the password")
	case last == "+OK":
		return nil
	case strings.HasPrefix(last, "-ERR unknown command"):
		return errNotMoonsett
	case last == "" || strings.HasPrefix(last, "-NOAUTH"):
		code, _, _ := strings.Cut(replies[0], " ") // the rest may repeat the password
		return fmt.Errorf("it answers %.20s", code)
	default:
		return fmt.Errorf("it answers %.200q", last)
	}
}

// Info logs in, and returns the server's reply to INFO.
func (s *Session) Info(as Credentials) (string, error) {
	const maxInfo = 1 << 20
	commands := as.withLogin("INFO")
	// Only the last reply counts, since a server that needs no password may refuse one.
	var head string
	err := s.send(commands...)
	for i := 0; i < len(commands) && err == nil; i++ {
		head, err = s.receive()
	}
	if err != nil {
		return "", err
	}
	length, err := strconv.Atoi(strings.TrimPrefix(head, "$"))
	if err != nil || length < 0 || length > maxInfo {
		return "", fmt.Errorf("it answers %.200q", head)
	}
	info := make([]byte, length)
	_, err = io.ReadFull(s.in, info)
	return string(info), err
}
