package keyspace

import "iter"

// A Hash is a key that holds a hash, or nothing.
type Hash struct{ handle[*hashData] }

// Hash returns the hash at key, or ErrWrongType.
func (db DB) Hash(key string) (h Hash, err error) {
	err = h.open(db, key)
	return h, err
}

// Len returns the number of fields.
func (h *Hash) Len() int {
	if h.data == nil {
		return 0
	}
	return h.data.fields.len()
}

// Get returns the value of a field.
func (h *Hash) Get(field string) (value string, ok bool) {
	if h.data != nil {
		if v := h.data.fields.get(field); v != nil {
			return *v, true
		}
	}
	return "", false
}

// At returns the field at a position below Len.
func (h *Hash) At(i int) (field, value string) {
	it := &h.data.fields.items[i]
	return it.key, it.value
}

// Scan is like DB.Scan, for the fields. visit must not change the hash.
func (h *Hash) Scan(cursor uint64, count int, visit func(field, value string)) (next uint64) {
	if h.data == nil {
		return 0
	}
	return scanElements(&h.data.fields, cursor, count, visit)
}

// Set sets a field, and reports whether it is new.
func (h *Hash) Set(field, value string) (added bool) {
	if h.data == nil {
		h.create(new(hashData))
	}
	fields := &h.data.fields
	h.putElement(h.data, field, value)
	if held := fields.get(field); held != nil {
		old := *held
		*held = value
		h.changed(h.data, len(value)-len(old), func() { *fields.get(field) = old })
		return false
	}
	fields.add(field, value)
	h.changed(h.data, fieldSize(field, value), func() { fields.remove(fields.find(field)) })
	return true
}

// Delete deletes a field, and reports whether it existed.
func (h *Hash) Delete(field string) bool {
	if h.data == nil {
		return false
	}
	fields := &h.data.fields
	at := fields.find(field)
	if at < 0 {
		return false
	}
	old := fields.items[at].value
	h.deleteElement(h.data, field)
	h.changed(h.data, -fieldSize(field, old), removeElement(fields, at))
	if fields.len() == 0 {
		h.emptied()
	}
	return true
}

// hashData is a hash. Its rows are its fields.
type hashData struct {
	header
	fields table[string]
}

func fieldSize(field, value string) int {
	const overhead = 48
	return overhead + len(field) + len(value)
}

func (*hashData) kind() kind { return kindHash }

// packable is generous, because only a packed hash has its fields in the same
// order after a restart.
func (d *hashData) packable() bool {
	return d.fields.len() <= maxOrdered && d.bytes <= int64(4*maxPackedBytes+d.fields.len()*fieldSize("", ""))
}

func (d *hashData) rows() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for _, it := range d.fields.items {
			if !yield(it.key, it.value) {
				return
			}
		}
	}
}

func (d *hashData) load(field, value string) error {
	d.fields.add(field, value)
	d.bytes += int64(fieldSize(field, value))
	return nil
}

func (d *hashData) clone() collection {
	return &hashData{header: header{bytes: d.bytes}, fields: d.fields.clone()}
}
