package store

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestMappedFileThatCannotBeReadIsAnError(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(path, []byte(noise(100)), privateFile))
	err := mapFile(path, func(data []byte) error {
		check(t, os.Truncate(path, 0))
		return catchFault(func() error {
			_, err := parseSegment(data, 1)
			return err
		})
	})
	if !errors.Is(err, errFault) {
		t.Errorf("got %v", err)
	}
}
