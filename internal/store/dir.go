package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"syscall"

	"github.com/moonsett/moonsett/internal/safefile"
)

// formatVersion is the version of everything in the folder, including what
// other packages put into rows. docs/architecture.md describes the format.
const formatVersion = 3

const (
	formatFile   = "FORMAT"
	formatText   = "moonsett store format %d\n"
	progressFile = "PROGRESS"
	ballastFile  = "BALLAST"
	lockFile     = "LOCK"
	journalDir   = "journal"
	spareFile    = "SPARE" // in journalDir
	rowsDir      = "rows"
	indexFile    = "INDEX" // in rowsDir

	privateDir  = 0o700
	privateFile = 0o600
)

// ErrLocked means that the folder is already open, here or in another process.
var ErrLocked = errors.New("the folder is in use by another server")

// lockDir creates dir if need be, and holds it until the file is closed.
func lockDir(dir string) (*os.File, error) {
	if err := safefile.MakeDir(dir); err != nil {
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
	for _, part := range []string{journalDir, rowsDir} {
		if _, err := os.Stat(filepath.Join(dir, part)); errors.Is(err, fs.ErrNotExist) {
			return 0, fmt.Errorf("part of the store is missing: %w", err)
		}
	}
	return version, nil
}

// writeFormat writes the version, unless that was found, and makes it durable with the names
// beside it. It is the last step in creating or upgrading a store, so that a start which was
// cut short is simply repeated.
func writeFormat(dir string, found int) error {
	if err := safefile.Sync(dir); err != nil || found == formatVersion {
		return err
	}
	return replaceFile(filepath.Join(dir, formatFile), fmt.Appendf(nil, formatText, formatVersion))
}

// replaceFile replaces a file so that a crash leaves the old one or the new. The store's lock lets
// the temporary file have a fixed name, so that crashes leave no heap of them.
func replaceFile(path string, data []byte) error {
	draft := path + ".new"
	f, err := os.OpenFile(draft, os.O_CREATE|os.O_TRUNC|os.O_WRONLY, privateFile)
	if err != nil {
		return err
	}
	if _, err = f.Write(data); err == nil {
		err = f.Sync()
	}
	if err := errors.Join(err, f.Close()); err != nil {
		return err
	}
	if err := os.Rename(draft, path); err != nil {
		return err
	}
	return safefile.Sync(filepath.Dir(path))
}

// mapFile calls use with a file's bytes, which are valid until that returns. They stay in the
// system's cache, where they cost the heap nothing.
func mapFile(path string, use func([]byte) error) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }() // it was only read
	info, err := f.Stat()
	if err != nil {
		return err
	} else if info.Size() == 0 {
		return use(nil)
	}
	data, err := syscall.Mmap(int(f.Fd()), 0, int(info.Size()), syscall.PROT_READ, syscall.MAP_SHARED|mapAhead(info))
	if err != nil {
		return &os.PathError{Op: "mmap", Path: path, Err: err}
	}
	defer func() { _ = syscall.Munmap(data) }() // likewise
	return use(data)
}

var errFault = fmt.Errorf("a mapped file cannot be reached: %w", syscall.EIO)

// catchFault calls fn, which uses a mapping, and returns errFault where the process would get SIGBUS.
func catchFault(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case interface{ Addr() uintptr }:
			err = errFault
		default:
			panic(cause)
		}
	}()
	return fn()
}
