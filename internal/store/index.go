package store

import (
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
)

// An index says which runs are the rows. Its file holds these uvarints, and their checksum:
//
//	folded nextBucket (number tables items size onDisk)... crc:4
//
// It is a value: a change makes a new one.
type index struct {
	folded     Seq // the last entry of the journal that the runs include
	nextBucket Bucket
	runs       []*sortedRun // oldest first
}

func (r *runInfo) fields() [5]*int64 {
	return [...]*int64{&r.number, &r.tables, &r.items, &r.size, &r.onDisk}
}

func (x index) save(dir string) error {
	data := binary.AppendUvarint(binary.AppendUvarint(nil, uint64(x.folded)), uint64(x.nextBucket))
	for _, r := range x.runs {
		for _, field := range r.fields() {
			data = binary.AppendUvarint(data, uint64(*field))
		}
	}
	return replaceFile(filepath.Join(dir, indexFile), binary.BigEndian.AppendUint32(data, crc32.Checksum(data, castagnoli)))
}

func readIndex(dir string) (index, error) {
	path := filepath.Join(dir, indexFile)
	data, err := os.ReadFile(path)
	if err != nil {
		return index{}, damaged(path, err)
	}
	end := len(data) - crc32.Size
	if end < 0 || binary.BigEndian.Uint32(data[end:]) != crc32.Checksum(data[:end], castagnoli) {
		return index{}, damaged(path, errChecksum)
	}
	d := decoder{data: data[:end]}
	x := index{folded: Seq(d.uvarint()), nextBucket: Bucket(d.uvarint())}
	for len(d.data) > 0 && d.err == nil {
		var info runInfo
		for _, field := range info.fields() {
			*field = int64(d.uvarint())
		}
		x.runs = append(x.runs, newRun(dir, info))
	}
	if d.err != nil {
		return index{}, damaged(path, d.err)
	}
	return x, nil
}

// total adds up the runs.
func total(runs []*sortedRun) (sum runInfo) {
	for _, r := range runs {
		sum.tables += r.tables
		sum.items += r.items
		sum.size += r.size
		sum.onDisk += r.onDisk
	}
	return sum
}
