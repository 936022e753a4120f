//go:build !linux

package testbed

import (
	"errors"
	"math/rand/v2"
	"os"
)

// A LoopDisk can be had only on Linux.

func deviceOf(*os.File) (string, error) { return "", errors.ErrUnsupported }

func shutDown(*os.File) error { return errors.ErrUnsupported }

func writeSomePages(string, *rand.Rand) error { return errors.ErrUnsupported }
