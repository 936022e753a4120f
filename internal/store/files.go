package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

const (
	logExt   = ".mem"
	tableExt = ".sst"

	// usualCompaction is more than Badger writes in one go, unless a few keys in one
	// table reach across many tables of the next level.
	usualCompaction = 256 << 20
)

// files is the space that a database's files take, in bytes.
type files struct {
	all, logs, newestLog int64
	logCount             int
}

// surveyFiles also makes each file private, since Badger goes by the umask. Until
// then the folder's own mode keeps others out.
func surveyFiles(dir string) (f files, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return f, err
	}
	newest := 0
	for _, entry := range entries {
		info, err := entry.Info()
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return f, err
		}
		if info.Mode().IsRegular() && info.Mode().Perm() != privateFile {
			_ = os.Chmod(filepath.Join(dir, entry.Name()), privateFile) // not every file system has modes
		}
		// Logs are mostly holes.
		const blockSize = 512
		size := info.Sys().(*syscall.Stat_t).Blocks * blockSize
		f.all += size
		if number, ok := logNumber(entry.Name()); ok {
			f.logs, f.logCount = f.logs+size, f.logCount+1
			if number > newest {
				newest, f.newestLog = number, size
			}
		}
	}
	return f, nil
}

func logPath(dir string, number int) string {
	return filepath.Join(dir, fmt.Sprintf("%05d%s", number, logExt))
}

func logNumber(name string) (int, bool) {
	digits, ok := strings.CutSuffix(name, logExt)
	number, err := strconv.Atoi(digits)
	return number, ok && err == nil
}

// toFlush returns the room that it takes to turn the logs into tables, once they
// have grown by more, and for a compaction if one follows.
func (f files) toFlush(more int64, compacts bool) int64 {
	if compacts {
		return min(f.all+more, usualCompaction)
	}
	return min(f.logs+more, usualCompaction)
}

// prepareFolder creates a database's folder, and removes what holds nothing but
// could make badger.Open fail. That is the statistics of the unused value log,
// and logs that a kill caught between being created and being sized, or between
// being emptied and being removed.
func prepareFolder(dir string) error {
	if err := os.MkdirAll(dir, privateDir); err != nil {
		return err
	}
	_ = os.Chmod(dir, privateDir) // as above
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		name, ext := entry.Name(), filepath.Ext(entry.Name())
		info, err := entry.Info()
		if err == nil && (name == "DISCARD" || (ext == logExt || ext == ".vlog") && info.Size() == 0) {
			err = os.Remove(filepath.Join(dir, name))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
