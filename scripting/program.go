package scripting

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/task"
	"github.com/moonsett/moonsett/txn/command"
)

// A programKind is one of the ways in which Lua comes to run.
type programKind string

const (
	scriptKind   programKind = "script"
	functionKind programKind = "function"
	pluginKind   programKind = "command" // of a plugin
)

// killedAs returns the kind whose KILL command stops this one.
func (k programKind) killedAs() programKind {
	if k == pluginKind {
		return scriptKind
	}
	return k
}

// A program is what scripts, functions and the commands of plugins have in common.
type program struct {
	kind   programKind
	name   string // a script's SHA-1, or a function's name
	flags  flags
	source string // of a script

	pace task.Pace

	mu    sync.Mutex
	stats stats
}

// flags are what a program declares about itself.
type flags uint8

const (
	noWrites flags = 1 << iota
	allowOOM
	allowStale
	noCluster
	allowCrossSlotKeys
	rollsBack

	// undeclared marks a script without a shebang, which may do anything.
	undeclared
)

// flagNames is in the order of the bits.
var flagNames = []string{"no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys", "atomic"}

func flagNamed(name string) (flags, bool) {
	for i, known := range flagNames {
		if name == known {
			return 1 << i, true
		}
	}
	return 0, false
}

// apply returns the flags of a command that runs a program with these flags.
func (f flags) apply(cmd command.Flags) command.Flags {
	if f&undeclared != 0 {
		return cmd &^ command.Stale
	}
	cmd &^= command.Stale | command.MayReplicate
	if f&noWrites == 0 {
		cmd |= command.Write
	}
	if f&(noWrites|allowOOM) == 0 {
		cmd |= command.DenyOOM
	}
	if f&allowStale != 0 {
		cmd |= command.Stale
	}
	return cmd
}

func (f flags) names() (names []string) {
	for i, name := range flagNames {
		if f&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return names
}

// cutShebang splits source into the words of its "#!" line, if it has one, and
// Lua code whose lines keep their numbers.
func cutShebang(source string, errMalformed error) (words []string, code string, err error) {
	const byteOrderMark = "\ufeff"
	source = strings.TrimPrefix(source, byteOrderMark)
	if !strings.HasPrefix(source, "#!") {
		return nil, source, nil
	}
	line, _, ended := strings.Cut(source, "\n")
	words, ok := resp.SplitArgs(line)
	if !ended || !ok {
		return nil, "", errMalformed
	}
	return words, source[len(line):], nil
}

// parseScript returns a script's flags, and its code without the shebang.
func parseScript(source string) (declared flags, code string, err error) {
	words, code, err := cutShebang(source, errors.New("ERR Invalid script shebang"))
	if words == nil {
		return undeclared, code, err
	}
	if words[0] != "#!lua" {
		return 0, "", fmt.Errorf("ERR Unexpected engine in script shebang: %s", command.Excerpt(words[0]))
	}
	for _, word := range words[1:] {
		list, ok := strings.CutPrefix(word, "flags=")
		if !ok {
			return 0, "", fmt.Errorf("ERR Unknown lua shebang option: %s", command.Excerpt(word))
		}
		for name := range strings.SplitSeq(list, ",") {
			flag, ok := flagNamed(name)
			if !ok && list != "" {
				return 0, "", fmt.Errorf("ERR Unexpected flag in script shebang: %s", command.Excerpt(name))
			}
			declared |= flag
		}
	}
	return declared, code, nil
}

// stats count a program's runs since it was loaded, or the server started.
type stats struct {
	calls, errors, reruns int64
	total, worst          time.Duration
}

// An outcome is how a run ended.
type outcome uint8

const (
	succeeded outcome = iota
	failed
	restarted
)

func (p *program) count(o outcome, took time.Duration) {
	p.pace.Note(took)
	p.mu.Lock()
	defer p.mu.Unlock()
	s := &p.stats
	s.total, s.worst = s.total+took, max(s.worst, took)
	switch o {
	case succeeded:
		s.calls++
	case failed:
		s.calls++
		s.errors++
	case restarted:
		s.reruns++
	}
}

// A report is a program's line in SCRIPT STATS.
type report struct {
	kind programKind
	name string
	stats
}

func (p *program) report() report {
	p.mu.Lock()
	defer p.mu.Unlock()
	return report{p.kind, p.name, p.stats}
}

func (r report) writeTo(w resp.Writer) {
	w.Map(6)
	w.Bulk(string(r.kind))
	w.Bulk(r.name)
	w.Bulk("calls")
	w.Int(r.calls)
	w.Bulk("errors")
	w.Int(r.errors)
	w.Bulk("reruns")
	w.Int(r.reruns)
	w.Bulk("total_usec")
	w.Int(r.total.Microseconds())
	w.Bulk("worst_usec")
	w.Int(r.worst.Microseconds())
}
