package store

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
)

// FreeSpace returns how many bytes can be written to the file system of path,
// without those that it keeps for root.
func FreeSpace(path string) (int64, error) {
	var stat syscall.Statfs_t
	if err := syscall.Statfs(path, &stat); err != nil {
		return 0, &fs.PathError{Op: "statfs", Path: path, Err: err}
	}
	return int64(stat.Bavail * uint64(stat.Bsize)), nil
}

// usedSpace adds up the files in some folders. It counts their blocks, because
// Badger's logs are mostly holes.
func usedSpace(dirs ...string) (used int64, err error) {
	const blockSize = 512
	for _, dir := range dirs {
		files, err := os.ReadDir(dir)
		if err != nil {
			return 0, err
		}
		for _, file := range files {
			if info, err := file.Info(); err == nil {
				used += info.Sys().(*syscall.Stat_t).Blocks * blockSize
			} else if !errors.Is(err, fs.ErrNotExist) {
				return 0, err
			}
		}
	}
	return used, nil
}
