//go:build !linux

package store

import "os"

func openForDirectWrites(string) (*os.File, int64, error) { return nil, 0, errDirectRefused }

func writeAllAt(*os.File, int64, ...[]byte) error { return errDirectRefused }
