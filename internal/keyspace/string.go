package keyspace

import (
	"bytes"
	"encoding/binary"
	"iter"
	"slices"
	"strconv"
)

// SetString makes key hold a string, whatever it held. expireAt is in Unix
// milliseconds, or zero for never.
func (db DB) SetString(key, value string, expireAt int64) {
	r := db.ref(key)
	r.put(textEntry(value, expireAt))
	if expireAt != 0 {
		r.note(Retimed, encodingText)
	}
}

// ReplaceString makes key hold a string, whatever it held, and keeps its expiry time.
func (db DB) ReplaceString(key, value string) {
	expireAt, _ := db.Expiry(key)
	db.ref(key).put(textEntry(value, expireAt))
}

// A String is a key that holds a string, or nothing, which reads as "". It is
// valid until the key is changed by other means.
type String struct {
	ref
	exists   bool
	text     string
	blob     *blob // if set, it holds the value
	expireAt int64
}

// String returns the string at key, or ErrWrongType.
func (db DB) String(key string) (String, error) {
	s := String{ref: db.ref(key)}
	held := s.live()
	if held == nil {
		return s, nil
	}
	s.exists = true
	s.text = held.text()
	s.expireAt = held.expiry()
	switch c := held.coll().(type) {
	case nil:
	case *longText:
		s.text = c.text
	case *blob:
		s.blob = c
	default:
		return s, ErrWrongType
	}
	return s, nil
}

// Exists reports whether the key exists.
func (s *String) Exists() bool { return s.exists }

// Len returns the length in bytes.
func (s *String) Len() int {
	if s.blob != nil {
		return len(s.blob.data)
	}
	return len(s.text)
}

// Value returns the whole string.
func (s *String) Value() string { return s.Slice(0, s.Len()) }

// Slice returns the bytes from start up to end, which must be in range.
func (s *String) Slice(start, end int) string {
	if s.blob != nil {
		return string(s.blob.data[start:end])
	}
	return s.text[start:end]
}

// Set replaces the value, and keeps the expiry time.
func (s *String) Set(value string) {
	s.exists = true
	s.text = value
	s.blob = nil
	s.put(textEntry(value, s.expireAt))
}

// WriteAt overwrites the bytes at offset, and pads with zeros up to there. The
// first such write to a long string costs its length; later ones do not.
func (s *String) WriteAt(offset int, part string) {
	end := offset + len(part)
	if s.blob == nil && max(end, len(s.text)) <= pageSize {
		padding := make([]byte, max(offset-len(s.text), 0))
		s.Set(s.text[:offset-len(padding)] + string(padding) + part + s.text[min(end, len(s.text)):])
		return
	}
	if s.blob == nil {
		s.blob = &blob{header: header{bytes: int64(len(s.text))}, data: []byte(s.text)}
		s.exists, s.text = true, ""
		s.put(entry{coll: s.blob, expireAt: s.expireAt})
	}

	b, oldLen := s.blob, len(s.blob.data)
	from := min(offset, oldLen)
	overwritten := slices.Clone(b.data[from:min(end, oldLen)])
	b.extend(end)
	copy(b.data[offset:], part)
	s.changed(b, len(b.data)-oldLen, func() {
		b.data = b.data[:oldLen]
		copy(b.data[from:], overwritten)
	})
	if b.bucket == 0 {
		return
	}
	if len(b.data) != oldLen {
		s.putElement(b, lengthRow, strconv.Itoa(len(b.data)))
	}
	for page := offset / pageSize; page*pageSize < end; page++ {
		s.putElement(b, pageName(page), string(b.page(page)))
	}
}

// A blob is a long string that has been changed in part. Its rows are its
// length, in decimal, and its pages, named by their 4-byte numbers. Bytes that
// no row covers are zero.
type blob struct {
	header
	data []byte
}

const (
	pageSize  = 2 << 10
	lengthRow = "" // sorts before every page
)

func pageName(page int) string { return string(binary.BigEndian.AppendUint32(nil, uint32(page))) }

func (b *blob) page(page int) []byte {
	return b.data[page*pageSize : min((page+1)*pageSize, len(b.data))]
}

func (b *blob) extend(length int) {
	b.data = append(b.data, make([]byte, max(length-len(b.data), 0))...)
}

func (*blob) encoding() encoding { return encodingBlob }
func (*blob) packable() bool     { return false }

func (b *blob) rows() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		more := yield(lengthRow, strconv.Itoa(len(b.data)))
		for page := 0; more && page*pageSize < len(b.data); page++ {
			if data := b.page(page); bytes.Count(data, []byte{0}) < len(data) {
				more = yield(pageName(page), string(data))
			}
		}
	}
}

func (b *blob) load(name, value string) error {
	if name == lengthRow {
		length, err := strconv.Atoi(value)
		if err != nil || length < 0 {
			return errBadRow
		}
		b.data, b.bytes = make([]byte, length), int64(length)
		return nil
	}
	if len(name) != 4 {
		return errBadRow
	}
	offset := int(binary.BigEndian.Uint32([]byte(name))) * pageSize
	if offset+len(value) > len(b.data) {
		return errBadRow
	}
	copy(b.data[offset:], value)
	return nil
}

func (b *blob) clone() collection {
	return &blob{header: header{bytes: b.bytes}, data: slices.Clone(b.data)}
}
