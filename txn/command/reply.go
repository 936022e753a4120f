package command

import "github.com/moonsett/moonsett/internal/resp"

// The methods below write a whole reply. They return nil, for a handler to return.

// OK replies OK.
func (c *Call) OK() error {
	c.Reply.Status("OK")
	return nil
}

// Int replies with a number.
func (c *Call) Int(n int) error {
	c.Reply.Int(int64(n))
	return nil
}

// Flag replies 1 or 0.
func (c *Call) Flag(set bool) error {
	if set {
		return c.Int(1)
	}
	return c.Int(0)
}

// Bulk replies with a string.
func (c *Call) Bulk(s string) error {
	c.Reply.Bulk(s)
	return nil
}

// Null replies with null.
func (c *Call) Null() error {
	c.Reply.Null()
	return nil
}

// Strings replies with an array of strings.
func (c *Call) Strings(all []string) error {
	WriteStrings(c.Reply, all)
	return nil
}

// WriteStrings writes an array of strings.
func WriteStrings(w resp.Writer, all []string) {
	w.Array(len(all))
	for _, s := range all {
		w.Bulk(s)
	}
}

// WriteField writes a name and a string, as one field of a map.
func WriteField(w resp.Writer, name, value string) {
	w.Bulk(name)
	w.Bulk(value)
}

// WriteIntField writes a name and a number, as one field of a map.
func WriteIntField(w resp.Writer, name string, value int) {
	w.Bulk(name)
	w.Int(int64(value))
}

// A FlagList gathers the names of the flags that a reply is to show.
type FlagList []string

// Add appends name if set is true.
func (l *FlagList) Add(name string, set bool) {
	if set {
		*l = append(*l, name)
	}
}
