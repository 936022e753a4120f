package process

import (
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/store"
)

// LogFatalCauses takes over Go's standard log. If the store is about to end the process
// through that, the cause is told as that of any other stop is.
func LogFatalCauses(to *slog.Logger, cfg *config.Config) {
	log.SetOutput(fatalRelay{Writer: log.Writer(), log: to, hasFile: cfg.LogFile != ""})
}

type fatalRelay struct {
	io.Writer
	log     *slog.Logger
	hasFile bool
}

func (r fatalRelay) Write(message []byte) (int, error) {
	cause, ok := store.FatalCause(string(message))
	if !ok {
		return r.Writer.Write(message)
	}
	if r.hasFile {
		r.log.Error("stopped", "error", "store-dir: "+cause)
	}
	_, err := fmt.Fprintln(os.Stderr, "moonsett: store-dir:", cause)
	return len(message), err
}
