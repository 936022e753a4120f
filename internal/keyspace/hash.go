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
	return h.data.len()
}

// Get returns the value of a field.
func (h *Hash) Get(field string) (value string, ok bool) {
	if h.data == nil {
		return "", false
	} else if h.data.table == nil {
		_, value, _, ok = h.data.compact.around(field)
	} else if held := h.data.table.get(field); held != nil {
		value, ok = *held, true
	}
	return value, ok
}

// All yields the fields and their values. The hash must not change meanwhile.
func (h *Hash) All(yield func(field, value string) bool) {
	if h.data != nil {
		h.data.all(yield)
	}
}

// At returns the field at a position below Len.
func (h *Hash) At(i int) (field, value string) {
	if t := h.data.table; t != nil {
		return t.items[i].key, t.items[i].value
	}
	for field, value = range h.data.compact.all {
		i--
		if i < 0 {
			break
		}
	}
	return field, value
}

// Scan visits about count fields, starting at cursor, and returns the next cursor, which is zero at
// the end. visit must not change the hash.
func (h *Hash) Scan(cursor uint64, count int, visit func(field, value string)) (next uint64) {
	if h.data != nil && h.data.table != nil {
		return scanElements(h.data.table, cursor, count, visit)
	}
	for field, value := range h.All {
		visit(field, value)
	}
	return 0
}

// Set sets a field, and reports whether it is new.
func (h *Hash) Set(field, value string) (added bool) { return h.SetAll(field, value) == 1 }

// SetAll takes fields and values in turn, at least one of each, and returns how many are new.
func (h *Hash) SetAll(pairs ...string) (added int) {
	if h.data == nil {
		h.create(new(hashData))
	}
	before := h.data.len()
	if next := *h.data; next.table == nil {
		for ; len(pairs) > 0 && next.setCompact(pairs[0], pairs[1]); pairs = pairs[2:] {
			h.putElement(h.data, pairs[0], pairs[1])
		}
		if len(pairs) > 0 {
			next.makeTable()
		}
		h.become(next)
	}
	for ; len(pairs) > 0; pairs = pairs[2:] {
		h.setInTable(pairs[0], pairs[1])
	}
	h.compactIfSmall()
	return h.data.len() - before
}

func (h *Hash) setInTable(field, value string) {
	d := h.data
	h.putElement(d, field, value)
	fields := d.table
	if held := fields.get(field); held != nil {
		old := *held
		*held = value
		h.changed(d, len(value)-len(old), func() { *fields.get(field) = old })
		return
	}
	fields.add(field, value)
	h.changed(d, tableFieldOverhead+len(field)+len(value), func() { fields.remove(fields.find(field)) })
}

// Delete deletes a field, and reports whether it existed.
func (h *Hash) Delete(field string) bool {
	old, existed := h.Get(field)
	if !existed {
		return false
	}
	d, size := h.data, len(field)+len(old)
	h.deleteElement(d, field)
	if d.table != nil {
		h.changed(d, -tableFieldOverhead-size, removeElement(d.table, d.table.find(field)))
		h.compactIfSmall()
	} else {
		before, _, after, _ := d.compact.around(field)
		next := *d
		next.holdCompact(before+after, d.count-1, d.contents()-size)
		h.become(next)
	}
	if d.len() == 0 {
		h.emptied()
	}
	return true
}

func (h *Hash) compactIfSmall() {
	if d := h.data; d.table != nil && fitsCompact(d.len(), d.contents()) {
		var next hashData
		for field, value := range d.all {
			next.setCompact(field, value)
		}
		h.become(next)
	}
}

// become gives the hash the fields of next.
func (h *Hash) become(next hashData) {
	d, old := h.data, h.data.hashFields
	h.in.e.added += d.bytes // which the undo keeps
	d.hashFields = next.hashFields
	h.changed(d, int(next.bytes-d.bytes), func() { d.hashFields = old })
}

// hashData is a hash. Its rows are its fields.
type hashData struct {
	header
	hashFields
}

// hashFields are compact whenever they fit, so their form never depends on their past.
type hashFields struct {
	compact compactFields
	count   int            // of those
	table   *table[string] // nil if they are compact
}

// What a field takes beside its contents.
const (
	compactFieldOverhead = 2
	tableFieldOverhead   = 48
)

func (d *hashData) len() int {
	if d.table != nil {
		return d.table.len()
	}
	return d.count
}

// contents returns the bytes of the fields and values.
func (d *hashData) contents() int {
	if d.table != nil {
		return int(d.bytes) - d.len()*tableFieldOverhead
	}
	return int(d.bytes) - d.len()*compactFieldOverhead
}

func (d *hashData) all(yield func(field, value string) bool) {
	if d.table == nil {
		d.compact.all(yield)
		return
	}
	for _, it := range d.table.items {
		if !yield(it.key, it.value) {
			return
		}
	}
}

// holdCompact gives d so many compact fields, with so many bytes of contents.
func (d *hashData) holdCompact(fields compactFields, count, contents int) {
	d.hashFields, d.bytes = hashFields{compact: fields, count: count}, int64(contents+count*compactFieldOverhead)
}

// setCompact sets a field of a compact hash, or reports false if it would be one no longer.
func (d *hashData) setCompact(field, value string) bool {
	before, old, after, found := d.compact.around(field)
	count, contents := d.count, d.contents()+len(value)-len(old)
	if !found {
		count, contents = count+1, contents+len(field)
	}
	fits := fitsCompact(count, contents)
	if fits {
		d.holdCompact(joinFields(before, field, value, after), count, contents)
	}
	return fits
}

// makeTable moves the fields of a compact hash to a table.
func (d *hashData) makeTable() {
	fields := new(table[string])
	for field, value := range d.all {
		fields.add(field, value)
	}
	d.hashFields, d.bytes = hashFields{table: fields}, int64(d.contents()+d.count*tableFieldOverhead)
}

func (*hashData) encoding() encoding { return encodingHash }

// packable allows more than the usual limits, because only a packed hash has its fields in the same
// order after a restart.
func (d *hashData) packable() bool { return d.len() <= maxOrdered && d.contents() <= 4*maxPackedBytes }

func (d *hashData) rows() iter.Seq2[string, string] { return d.all }

func (d *hashData) load(field, value string) error {
	if d.table == nil {
		if d.setCompact(field, value) {
			return nil
		}
		d.makeTable()
	}
	d.table.add(field, value)
	d.bytes += int64(tableFieldOverhead + len(field) + len(value))
	return nil
}

func (d *hashData) clone() collection {
	c := &hashData{header{bytes: d.bytes}, d.hashFields}
	if d.table != nil {
		c.table = new(d.table.clone())
	}
	return c
}
