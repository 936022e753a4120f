package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// DetectsLostWrites reports whether Open would notice that the store in dir has lost its last
// writes. It would not if there is no store, or if its progress file has been removed.
func DetectsLostWrites(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, progressFile))
	return !errors.Is(err, fs.ErrNotExist) // Open reports any other error
}
