package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/moonsett/moonsett/test/testbed"
)

const defaultPeers = "redis-server,valkey-server"

// A server is a program to measure. In a list of them, the first is compared with the others, its peers.
type server struct {
	name    string // for reports
	command []string
}

// newServer gives a program the durability that all others have.
func (o options) newServer(name, program string) (server, error) {
	// It starts in a folder of its own, where a relative path would lead nowhere.
	path, err := filepath.Abs(program)
	return server{name, []string{path, "--bind", "127.0.0.1", "--appendonly", "yes", "--save", "", "--appendfsync", o.fsync}}, err
}

// servers returns the server to measure, and then its peers.
func (o options) servers(out io.Writer) ([]server, error) {
	peers, err := o.findPeers(out)
	if err != nil {
		return nil, err
	}
	if o.self {
		return []server{peers[0], peers[0]}, nil
	}
	program := o.program
	if program == "" {
		if program, err = testbed.Build(false); err != nil {
			return nil, err
		}
	}
	moonsett, err := o.newServer("Moonsett", program)
	return append([]server{moonsett}, peers...), err
}

// findPeers leaves out those that are not installed, and says so.
func (o options) findPeers(out io.Writer) (peers []server, err error) {
	if !o.hasPeers() {
		return nil, nil
	}
	if o.against != "" {
		rival, err := o.newServer("Rival", o.against)
		return []server{rival}, err
	}
	for program := range strings.SplitSeq(o.peers, ",") {
		peer, err := o.findPeer(program)
		if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
			_, err = fmt.Fprintf(out, "%s is not installed, and is left out\n", program)
		} else {
			peers = append(peers, peer)
		}
		if err != nil {
			return nil, err
		}
	}
	if len(peers) == 0 {
		return nil, errors.New("no peer is installed")
	}
	return peers, nil
}

// version matches "Redis server v=7.0.15".
var version = regexp.MustCompile(`^(\w+) .*\bv=(\S+)`)

// findPeer names a program as it names itself.
func (o options) findPeer(program string) (server, error) {
	path, err := exec.LookPath(program)
	if err != nil {
		return server{}, err
	}
	text, err := exec.Command(path, "--version").Output()
	if err != nil {
		return server{}, fmt.Errorf("%s --version: %w", program, err)
	}
	found := version.FindStringSubmatch(string(text))
	if found == nil {
		return server{}, fmt.Errorf("%s --version prints no version: %q", program, text)
	}
	return o.newServer(found[1]+" "+found[2], path)
}

// turns returns the order of so many servers in a round. It rotates from round to round, and
// zigzags, so that the work which one server puts off does not always slow the same other one.
func turns(servers, round int) []int {
	order := make([]int, servers)
	for i := range order {
		step := (i + 1) / 2
		if i%2 == 0 {
			step = servers - step
		}
		order[i] = (round + step) % servers
	}
	return order
}

// A goal says which of two figures is the better.
type goal int

const (
	lower  goal = -1
	higher goal = 1
)

// bestPeer returns the server whose figures have the best median, leaving out the first.
// The best of each round would be the luckiest, and better than any peer is.
func bestPeer(figures [][]float64, g goal) int {
	best := 1
	for i := 2; i < len(figures); i++ {
		if float64(g)*(median(figures[i])-median(figures[best])) > 0 {
			best = i
		}
	}
	return best
}

// otherPeers lists a figure for each peer but the best, in brackets.
func otherPeers(servers []server, best int, figure func(peer int) string) string {
	var others []string
	for i := 1; i < len(servers); i++ {
		if i != best {
			others = append(others, servers[i].name+": "+figure(i))
		}
	}
	if others == nil {
		return ""
	}
	return " (" + strings.Join(others, ", ") + ")"
}
