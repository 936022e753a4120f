package server

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/moonsett/moonsett/internal/config"
)

const version = "0.1.0"

// Main is the whole of the moonsett command. It applies the command line on top
// of options, and serves until SIGTERM, SIGINT or SHUTDOWN. On failure it exits
// the process.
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
	fitHeapToAddressSpace()
	s, err := New(append(options, Option{func(s *setup) error { return s.config.ApplyArgs(args) }})...)
	if err != nil {
		return err
	}

	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGTERM, os.Interrupt)
	defer signal.Stop(signals)
	go s.stopOn(signals)

	if err := cmp.Or(s.ListenAndServe(), s.Close()); err != nil {
		return err
	}
	s.log.Info("stopped")
	return nil
}

// stopOn shuts down at the first signal, and loses patience at the second.
func (s *Server) stopOn(signals <-chan os.Signal) {
	for _, stop := range []func(){s.shutDownSoon, s.abort} {
		select {
		case sig := <-signals:
			s.log.Info("shutting down", "signal", sig.String())
			stop()
		case <-s.done:
			return
		}
	}
}

func printUsage(w io.Writer) error {
	text := `Usage: moonsett [config-file] [--directive value ...]
       moonsett --help | --version

Directives on the command line override those in the file.

`
	for _, s := range config.Settings {
		text += fmt.Sprintf("  --%s (default %q)\n        %s\n", s.Name, s.Default, s.Summary)
	}
	_, err := io.WriteString(w, text)
	return err
}
