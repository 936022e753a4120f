package server

import (
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/moonsett/moonsett/internal/config"
)

const version = config.Version

// Main is the whole of the moonsett command. It applies the command line on top
// of options, and serves until SIGTERM, SIGINT or SHUTDOWN. SIGHUP reopens the
// log. On failure it exits the process.
func Main(options ...Option) {
	if err := run(os.Args[1:], options); err != nil {
		fmt.Fprintln(os.Stderr, "moonsett:", err)
		os.Exit(1)
	}
}

func run(args []string, options []Option) error {
	if len(args) > 0 {
		switch args[0] {
		case "-h", "--help":
			return printUsage(os.Stdout)
		case "-v", "--version":
			_, err := fmt.Printf("Moonsett %s (compatible with Redis %s, %s)\n", version, config.RedisVersion, runtime.Version())
			return err
		}
	}
	signal.Ignore(syscall.SIGHUP) // until there is a log to reopen; a daemon inherits this
	parent := findParent()
	setup, err := applyOptions(append(options, Option{func(s *setup) error { return s.config.ApplyArgs(args) }}))
	switch {
	case parent != nil && err != nil:
		return parent.fail(err)
	case parent != nil:
		return parent.fail(runDaemon(setup, parent))
	case err != nil:
		return err
	}
	watcher := findSupervisor(setup.config)
	if watcher == nil && setup.config.Daemonize {
		return daemonize(setup.config)
	}
	return runService(setup, watcher)
}

func printUsage(w io.Writer) error {
	text := `Usage: moonsett [config-file] [--directive value ...]
       moonsett config-file --sentinel [--directive value ...]
       moonsett --help | --version

Directives on the command line override those in the file. With --sentinel the
server holds no data, and is only a Sentinel.

`
	for _, s := range config.Settings {
		if !s.Inert() {
			text += fmt.Sprintf("  --%s (default %q)\n        %s\n", s.Name, s.Default, s.Summary)
		}
	}
	_, err := io.WriteString(w, text)
	return err
}
