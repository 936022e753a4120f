package plugins

import "strconv"

// A Reply is what a command answered, in the shape that it has in RESP2.
type Reply struct {
	// Value is nil, a string, a Status, an int64, or an []any of such values.
	Value any
}

// IsNull reports whether the reply is null, as for a missing key.
func (r Reply) IsNull() bool { return r.Value == nil }

// String returns a string or status, the digits of an integer, or else "".
func (r Reply) String() string {
	switch v := r.Value.(type) {
	case string:
		return v
	case Status:
		return string(v)
	case int64:
		return strconv.FormatInt(v, 10)
	}
	return ""
}

// Int returns an integer, or the one that a string spells. For anything else, null
// included, it returns zero and false.
func (r Reply) Int() (n int64, ok bool) {
	if n, ok = r.Value.(int64); ok {
		return n, true
	}
	if n, err := strconv.ParseInt(r.String(), 10, 64); err == nil {
		return n, true
	}
	return 0, false
}

// Items returns the items of an array, or else nil.
func (r Reply) Items() (items []Reply) {
	values, _ := r.Value.([]any)
	for _, value := range values {
		items = append(items, Reply{value})
	}
	return items
}
