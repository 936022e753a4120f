package replication

const blockSize = 64 << 10

// A backlog is the tail of the stream, from one offset up to another. All connections
// send from it, so a replica costs no buffer of its own. Bytes never change once
// they are added, so what from returns may be used without a lock.
type backlog struct {
	start, end int64
	blocks     [][]byte // all full but the last
}

// add reports whether it had to start a block.
func (b *backlog) add(data []byte) (grown bool) {
	b.end += int64(len(data))
	for len(data) > 0 {
		if len(b.blocks) == 0 || len(b.blocks[len(b.blocks)-1]) == blockSize {
			b.blocks, grown = append(b.blocks, make([]byte, 0, blockSize)), true
		}
		last := &b.blocks[len(b.blocks)-1]
		n := min(len(data), blockSize-len(*last))
		*last, data = append(*last, data[:n]...), data[n:]
	}
	return grown
}

// from returns some of the bytes from one offset up to another, and at least one.
func (b *backlog) from(offset, end int64) []byte {
	at := offset - b.start
	rest := b.blocks[at/blockSize][at%blockSize:]
	return rest[:min(int64(len(rest)), end-offset)]
}

// trim lets go of the blocks that end before offset.
func (b *backlog) trim(offset int64) {
	for len(b.blocks) > 1 && b.start+blockSize <= offset {
		b.blocks[0], b.blocks = nil, b.blocks[1:]
		b.start += blockSize
	}
}
