package store

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"unsafe"
)

const (
	// maxBlock is the largest unit of a direct write. The page cache never writes less than the
	// file system's block, so rewriting one that is no larger puts no more entries at risk.
	maxBlock = 4 << 10
	// Above maxDirectEntry, it is cheaper to let the file grow than to write zeros first, and
	// better that the fold finds the entry in the page cache.
	maxDirectEntry = 256 << 10
	// maxZeros is the most that one direct write adds ahead of the entries.
	maxZeros = 1 << 20
)

var errDirectRefused = errors.New("the file system has no direct writes that suit")

// zeros is never written to, and so takes no memory.
var (
	zerosSpace [maxZeros + maxBlock]byte
	zeros      = aligned(zerosSpace[:])
)

// aligned returns all but maxBlock bytes of space, at an address that suits a direct write.
func aligned(space []byte) []byte {
	skip := int(-uintptr(unsafe.Pointer(&space[0])) % maxBlock)
	return space[skip : skip+len(space)-maxBlock]
}

// A directFile appends entries with O_DIRECT and O_DSYNC. It can write only whole blocks, so each
// write repeats what the last block has of earlier entries, and fills its own last with zeros.
type directFile struct {
	file   *os.File
	block  int64
	end    int64  // of the entries
	buf    []byte // between writes, the bytes from the last block's start to end
	proven bool   // a write has succeeded
}

// openDirect opens a file that has no entries. It may return errDirectRefused.
func openDirect(path string) (*directFile, error) {
	f, block, err := openForDirectWrites(path)
	if err != nil {
		return nil, err
	}
	return &directFile{file: f, block: block, buf: aligned(make([]byte, maxDirectEntry+3*maxBlock))[:0]}, nil
}

func (d *directFile) roundUp(n int64) int64 { return (n + d.block - 1) / d.block * d.block }

// write appends e, and so many zeros after its last block. After errDirectRefused, nothing has been
// written. Any other error is that of a sync, so the write must not be tried again.
func (d *directFile) write(e entry, ahead int64) error {
	data := appendEntryHeader(d.buf, e)
	for _, part := range e.changes {
		data = append(data, part...)
	}
	blocks := data[:d.roundUp(int64(len(data)))]
	clear(blocks[len(data):])
	err := writeAllAt(d.file, d.end-int64(len(d.buf)), blocks, zeros[:ahead])
	switch {
	case err == nil:
		d.proven = true
		d.end += e.size()
		d.buf = append(d.buf[:0], data[int64(len(data))-d.end%d.block:]...)
	case !d.proven && errors.Is(err, syscall.EINVAL):
		return fmt.Errorf("%w: %w", errDirectRefused, err)
	}
	return err
}

// skip passes over an entry that was written in the other way. Its changes must fill a block.
func (d *directFile) skip(e entry) {
	d.end += e.size()
	d.buf = d.buf[:d.end%d.block]
	missing := d.buf
	for i := len(e.changes) - 1; len(missing) > 0; i-- {
		part := e.changes[i]
		n := min(len(part), len(missing))
		copy(missing[len(missing)-n:], part[len(part)-n:])
		missing = missing[:len(missing)-n]
	}
}
