//go:build !linux

package store

import (
	"errors"
	"os"
)

// Only msync is promised to cover a mapping, and the mapping is Badger's.
const syncsOwnLog = false

func syncMapped(*os.File) error { return errors.ErrUnsupported }
