package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// describeDisk says where the servers keep their data. The ratios of writes depend on it.
func describeDisk() (string, error) {
	kind, err1 := fileSystemOf(os.TempDir())
	seconds, err2 := timeSync()
	return fmt.Sprintf("the data is on %s, where a sync takes %.1f µs", kind, 1e6*seconds), errors.Join(err1, err2)
}

// fileSystemOf returns the kind of a folder's file system, such as ext4.
func fileSystemOf(dir string) (kind string, err error) {
	dir, err = filepath.Abs(dir)
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	if err != nil {
		return "", err
	}
	mounts, err := os.ReadFile("/proc/self/mounts")
	longest := 0
	for line := range strings.Lines(string(mounts)) {
		fields := strings.Fields(line)
		point := strings.TrimSuffix(strings.ReplaceAll(fields[1], `\040`, " "), "/") + "/"
		// Of two mounts in one place, the later hides the earlier.
		if strings.HasPrefix(dir+"/", point) && len(point) >= longest {
			kind, longest = fields[2], len(point)
		}
	}
	return kind, err
}

// timeSync returns the median seconds that it takes to append a short record to a file and sync it.
func timeSync() (seconds float64, err error) {
	f, err := os.CreateTemp("", "moonsett-bench-")
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, f.Close(), os.Remove(f.Name())) }()
	record := make([]byte, 1000)
	times := make([]float64, 101)
	for i := range times {
		start := time.Now()
		if _, err := f.Write(record); err != nil {
			return 0, err
		}
		if err := f.Sync(); err != nil {
			return 0, err
		}
		times[i] = time.Since(start).Seconds()
	}
	return median(times), nil
}
