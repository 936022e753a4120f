package store

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

// newDirect returns a store that folds only when told to, and has made a direct write.
func newDirect(t *testing.T) (f *fixture, rows map[string]string) {
	t.Helper()
	f = newFixture(t)
	f.pauseFolding()
	f.put(Scripts, "first", "v")
	if f.journal.writer.direct == nil {
		t.Skip("$TMPDIR has no direct writes")
	}
	return f, map[string]string{"first": "v"}
}

// putSizes commits a row of each size by itself, and adds them to rows.
func (f *fixture) putSizes(rows map[string]string, sizes ...int) {
	f.t.Helper()
	for _, size := range sizes {
		name := fmt.Sprint(len(rows))
		rows[name] = noise(size)
		f.put(Scripts, name, rows[name])
	}
}

func TestDirectAndBufferedWritesLeaveTheSameBytes(t *testing.T) {
	t.Parallel()
	direct, _ := newDirect(t)
	buffered := newFixture(t)
	buffered.pauseFolding()
	buffered.UseBufferedWrites()
	buffered.put(Scripts, "first", "v")
	if buffered.journal.writer.direct != nil {
		t.Error("the choice of buffered writes is ignored")
	}
	var files [][]byte
	for _, f := range []*fixture{direct, buffered} {
		write := func(changes ...[]byte) {
			check(t, f.journal.write(entry{seq: f.journal.open.last + 1, changes: changes}))
			data, err := os.ReadFile(f.segmentPath(1))
			check(t, err)
			if end := f.journal.open.size(); len(bytes.TrimRight(data[end:], "\x00")) > 0 {
				t.Fatalf("more than zeros follow entry %d", f.journal.open.last)
			}
		}
		for _, size := range []int{1, maxBlock, 100_000, 5, maxDirectEntry - entryHeaderSize, maxDirectEntry, 3 << 20} {
			// These end just before a block's end, at it, and just after it.
			for _, beyond := range []int64{-1, 0, 1} {
				write([]byte(noise(size)))
				write([]byte(noise(int(2*maxBlock + beyond - (f.journal.open.size()+entryHeaderSize)%maxBlock))))
			}
		}
		write([]byte(noise(maxDirectEntry)), []byte("short"), nil, []byte("parts"))
		write([]byte("two"), []byte("parts"))
		data, err := os.ReadFile(f.segmentPath(1))
		check(t, err)
		files = append(files, data[:f.journal.open.size()])
	}
	if !bytes.Equal(files[0], files[1]) {
		t.Error("the files differ")
	}
}

// misalign has the kernel refuse the next direct write.
func (f *fixture) misalign() { f.journal.writer.direct.block = 1 }

func TestRefusedFirstDirectWriteIsMadeThroughTheCache(t *testing.T) {
	t.Parallel()
	f, want := newDirect(t)
	f.journal.seal()
	f.putSizes(want, 2*maxDirectEntry)
	f.misalign()
	f.putSizes(want, 100, 5000)
	f.journal.seal()
	f.putSizes(want, 100)
	if f.journal.writer.direct != nil {
		t.Error("direct writes are tried again")
	}
	f.reopen()
	f.expect(Scripts, want)
}

func TestLaterDirectWriteThatFailsIsNotTriedAgain(t *testing.T) {
	t.Parallel()
	f, _ := newDirect(t)
	f.misalign()
	if err := f.journal.write(entry{seq: 2, changes: parts{[]byte("x")}}); err == nil || isShortage(err) {
		t.Errorf("got %v", err)
	}
}

// fillHalf leaves a store with a spare file.
func (f *fixture) fillHalf(rows map[string]string) {
	f.t.Helper()
	f.SetMaxMemory(1)
	for len(f.journal.spareWanted) == 0 {
		f.putSizes(rows, 100_000)
	}
	<-f.journal.spareWanted
	f.journal.began = f.journal.grew // however slow the machine is
	check(f.t, f.journal.prepareSpare())
	_, err := os.Stat(f.journal.spare.path)
	check(f.t, err)
}

func TestSegmentAfterAFullOneNeverGrows(t *testing.T) {
	t.Parallel()
	f, want := newDirect(t)
	f.fillHalf(want)
	length := f.journal.spare.length
	for f.journal.sealedCount() == 0 {
		f.putSizes(want, 100_000)
	}
	for first := f.journal.open.first; f.journal.sealedCount() == 1; {
		f.putSizes(want, 90_000)
		if info, err := os.Stat(f.segmentPath(first)); err != nil || info.Size() != length {
			t.Fatalf("the file is %v (%v), and the spare had %d bytes", info, err, length)
		}
	}
	f.reopen()
	f.expect(Scripts, want)
}

func TestSpareFileIsNotLeftBehind(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*fixture){
		"a fold of all": func(f *fixture) { check(f.t, f.foldBacklog()) },
		"a close":       (*fixture).close,
		"a crash":       func(f *fixture) { f.journal.spare.length = 0; f.reopen() },
	} {
		t.Run(name, func(t *testing.T) {
			f, rows := newDirect(t)
			f.fillHalf(rows)
			end(f)
			if _, err := os.Stat(filepath.Join(f.dir, journalDir, spareFile)); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("the file is still there: %v", err)
			}
		})
	}
}

// BenchmarkJournal times a synced write in both ways, with the zeros that it writes ahead.
func BenchmarkJournal(b *testing.B) {
	for _, size := range []int{100, 2000, 32_000, 100_000} {
		for _, way := range []string{"direct", "buffered"} {
			b.Run(fmt.Sprint(size, "/", way), func(b *testing.B) {
				dir := b.TempDir()
				j, err := openJournal(dir, 0, 0, &disk{dir: dir}, new(buffers), quiet)
				if err != nil {
					b.Fatal(err)
				}
				defer j.writer.close()
				j.writer.buffered.Store(way == "buffered")
				e := entry{changes: parts{make([]byte, size)}}
				for b.Loop() {
					e.seq++
					if err := j.write(e); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}
