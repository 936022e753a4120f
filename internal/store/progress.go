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
	"sync/atomic"
	"syscall"
	"unsafe"
)

// watermarks say how far the store has got. The file holds these fields, big-endian,
// and then their checksum.
type watermarks struct {
	Synced, Folded Seq
	// Only earlier formats have these.
	JournalManifest, RowsManifest manifestEnd
}

const syncedSize = 8

// The progress file tells damage from a crash. A segment that ends early looks like
// one whose last write was cut short.
//
// A watermark is written only after what it stands for is synced. So the file may lag
// but never leads, and needs no sync of its own. A store may also lack it.
//
// Each batch moves Synced on through a mapping, which spares it a system call, and outlasts
// a kill as a write does. The checksum is stored first, so a kill may leave it one batch ahead.
type progress struct {
	path string

	mu     sync.Mutex
	file   *os.File // nil until start
	mapped []byte   // nil if the file cannot be mapped
	marks  watermarks
	buf    []byte
}

func readProgress(dir string) (*progress, error) {
	p := &progress{path: filepath.Join(dir, progressFile)}
	data, err := os.ReadFile(p.path)
	if errors.Is(err, fs.ErrNotExist) {
		return p, nil
	} else if err != nil {
		return nil, err
	}
	_, err = binary.Decode(data, binary.BigEndian, &p.marks)
	if err != nil || !p.matches(data) {
		return nil, fmt.Errorf("the file %s is damaged. It holds no data, and may be removed", progressFile)
	}
	return p, nil
}

// matches reports whether data has the checksum of the watermarks, or of those of the next batch.
func (p *progress) matches(data []byte) bool {
	if string(data) == string(p.encode()) {
		return true
	}
	p.marks.Synced++
	return string(data[syncedSize:]) == string(p.encode()[syncedSize:])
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
		p.file, err = os.OpenFile(p.path, os.O_RDWR, 0)
	}
	if err == nil {
		p.mapped, _ = syscall.Mmap(int(p.file.Fd()), 0, len(p.encode()), syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_SHARED) // writes will do
	}
	return err
}

// noteSynced records that the journal has an entry.
func (p *progress) noteSynced(seq Seq) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.marks.Synced = seq
	data := p.encode()
	if p.mapped != nil && catchFault(func() error { return p.advance(data) }) == nil {
		return nil
	}
	_, err := p.file.WriteAt(data, 0)
	return err
}

var errNotNext = errors.New("the file is not just one batch behind")

// advance stores encoded watermarks in the mapping, if they differ from it by one batch.
func (p *progress) advance(data []byte) error {
	sumAt, be, native := len(data)-crc32.Size, binary.BigEndian, binary.NativeEndian
	if be.Uint64(p.mapped)+1 != be.Uint64(data) || string(p.mapped[syncedSize:sumAt]) != string(data[syncedSize:sumAt]) {
		return errNotNext
	}
	atomic.StoreUint32((*uint32)(unsafe.Pointer(&p.mapped[sumAt])), native.Uint32(data[sumAt:]))
	atomic.StoreUint64((*uint64)(unsafe.Pointer(&p.mapped[0])), native.Uint64(data))
	return nil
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

func (p *progress) close() (err error) {
	if p.mapped != nil {
		err = syscall.Munmap(p.mapped)
		p.mapped = nil
	}
	return errors.Join(err, p.file.Sync(), p.file.Close())
}
