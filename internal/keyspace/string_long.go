package keyspace

import "iter"

// maxShortText is the length up to which a string lies in its key's row.
const maxShortText = 16 << 10

// textEntry returns the entry for a string that is replaced as a whole.
func textEntry(value string, expireAt int64) entry {
	if len(value) <= maxShortText {
		return entry{text: value, expireAt: expireAt}
	}
	return entry{coll: &longText{header{bytes: int64(len(value))}, value}, expireAt: expireAt}
}

// A longText is a string with a row of its own, which has no name. So to rename its key, or
// change its expiry time, does not write it again.
type longText struct {
	header
	text string
}

func (*longText) encoding() encoding { return encodingLongText }
func (*longText) packable() bool     { return false }

func (t *longText) rows() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) { yield("", t.text) }
}

func (t *longText) load(name, value string) error {
	if name != "" {
		return errBadRow
	}
	t.text, t.bytes = value, int64(len(value))
	return nil
}

func (t *longText) clone() collection { return &longText{header{bytes: t.bytes}, t.text} }
