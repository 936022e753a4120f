package server

import (
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/server/internal/process"
)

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
			_, err := fmt.Printf("Moonsett %s (compatible with Redis %s, %s)\n", config.Version, config.RedisVersion, runtime.Version())
			return err
		}
	}
	signal.Ignore(syscall.SIGHUP) // until there is a log to reopen; a daemon inherits this
	parent := process.FindParent()
	setup, err := applyOptions(append(options, Option{func(s *setup) error { return s.config.ApplyArgs(args) }}))
	switch {
	case parent != nil && err != nil:
		return parent.Fail(err)
	case parent != nil:
		return parent.Fail(runDaemon(setup, parent))
	case err != nil:
		return err
	}
	supervisor := process.FindSupervisor(setup.config)
	if supervisor == nil && setup.config.Daemonize {
		return process.Daemonize(setup.config)
	}
	return runService(setup, supervisor)
}

func runDaemon(setup setup, parent *process.Parent) error {
	if err := parent.Prepare(setup.config); err != nil {
		return err
	}
	return runService(setup, parent)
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
