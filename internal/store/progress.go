package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
)

// watermarks say how far the store has got. The file holds these fields, big-endian,
// and then their checksum.
type watermarks struct {
	Synced, Folded Seq
	// Only earlier formats have these.
	JournalManifest, RowsManifest manifestEnd
}

// The progress file tells damage from a crash. A segment that ends early looks like
// one whose last write was cut short.
//
// A watermark is written only after what it stands for is synced. So the file may lag
// but never leads, and needs no sync of its own. A store may also lack it.
//
// A mapping would spare each batch a system call. But a page fault on a stalled disk cannot be
// preempted, and would stop the whole process at Go's next collection.
type progress struct {
	path string

	mu    sync.Mutex
	file  *os.File // nil until start
	marks watermarks
	buf   []byte
}

func readProgress(dir string) (*progress, error) {
	p := &progress{path: filepath.Join(dir, progressFile)}
	data, err := os.ReadFile(p.path)
	if errors.Is(err, fs.ErrNotExist) {
		return p, nil
	} else if err != nil {
		return nil, err
	}
	if _, err := binary.Decode(data, binary.BigEndian, &p.marks); err != nil || string(data) != string(p.encode()) {
		return nil, fmt.Errorf("the file %s is damaged. It holds no data, and may be removed", progressFile)
	}
	return p, nil
}

func (p *progress) encode() []byte {
	m, be := &p.marks, binary.BigEndian
	p.buf = p.buf[:0]
	for _, n := range [...]uint64{
		uint64(m.Synced), uint64(m.Folded), m.JournalManifest.Head, m.JournalManifest.Size, m.RowsManifest.Head, m.RowsManifest.Size,
	} {
		p.buf = be.AppendUint64(p.buf, n)
	}
	p.buf = be.AppendUint32(p.buf, crc32.Checksum(p.buf, castagnoli))
	return p.buf
}

// start opens the file for writing, once the store has been found whole.
func (p *progress) start() (err error) {
	if _, err = os.Stat(p.path); errors.Is(err, fs.ErrNotExist) {
		err = replaceFile(p.path, p.encode())
	}
	if err == nil {
		p.file, err = os.OpenFile(p.path, os.O_WRONLY, 0)
	}
	return err
}

func (p *progress) note(change func(*watermarks)) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	before := p.marks
	change(&p.marks)
	if p.marks == before {
		return nil
	}
	_, err := p.file.WriteAt(p.encode(), 0)
	return err
}

func (p *progress) close() error { return errors.Join(p.file.Sync(), p.file.Close()) }
