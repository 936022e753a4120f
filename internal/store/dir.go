package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/dgraph-io/badger/v4"

	"github.com/moonsett/moonsett/internal/safefile"
)

// formatVersion is the version of everything in the folder, including what
// other packages put into rows. docs/architecture.md describes the format.
const formatVersion = 2

const (
	formatFile   = "FORMAT"
	formatText   = "moonsett store format %d\n"
	progressFile = "PROGRESS"
	ballastFile  = "BALLAST"
	lockFile     = "LOCK"
	journalDir   = "journal"
	rowsDir      = "rows"

	privateDir  = 0o700
	privateFile = 0o600
)

// ErrLocked means that the folder is already open, here or in another process.
var ErrLocked = errors.New("the folder is in use by another server")

// lockDir creates dir if need be, and holds it until the file is closed.
func lockDir(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, privateDir); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(filepath.Join(dir, lockFile), os.O_CREATE|os.O_RDWR, privateFile)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		if errors.Is(err, syscall.EWOULDBLOCK) {
			err = ErrLocked
		}
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// checkFormat returns the version of the store in dir, or zero if there is none. It fails
// unless that can be opened, and runs before Badger touches anything.
func checkFormat(dir string) (version int, err error) {
	text, err := os.ReadFile(filepath.Join(dir, formatFile))
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	if _, err := fmt.Sscanf(string(text), formatText, &version); err != nil || version < 1 {
		return 0, fmt.Errorf("the file %s is damaged: it holds %.40q", formatFile, text)
	}
	if version > formatVersion {
		return 0, fmt.Errorf("the data has format version %d, and this Moonsett reads up to %d: use a newer release",
			version, formatVersion)
	}
	// A missing part would pass for a new one.
	for _, part := range []string{journalDir, filepath.Join(rowsDir, badger.ManifestFilename)} {
		if _, err := os.Stat(filepath.Join(dir, part)); err != nil {
			return 0, fmt.Errorf("part of the store is missing: %w", err)
		}
	}
	return version, nil
}

// writeFormat is the last step in creating or upgrading a store, so that a start
// which was cut short is simply repeated.
func writeFormat(dir string) error {
	err := safefile.Write(filepath.Join(dir, formatFile), func(w io.Writer) error {
		_, err := fmt.Fprintf(w, formatText, formatVersion)
		return err
	})
	if err != nil {
		return err
	}
	return safefile.Sync(filepath.Dir(filepath.Clean(dir)))
}
