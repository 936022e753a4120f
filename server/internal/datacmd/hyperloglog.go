package datacmd

import (
	"github.com/moonsett/moonsett/internal/hll"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

func hyperLogLogFamily() command.Family {
	return command.Family{Name: "hyperloglog", Categories: command.CatHyperLogLog, Commands: []*command.Command{
		{
			Name: "pfadd", Arity: -2, Flags: fastGrowingWrite, Keys: firstKey(command.RW | command.Insert), Run: on(openHyperLogLog, pfAdd),
			Syntax: "key [element ...]", Summary: "Adds elements to a HyperLogLog.",
		},
		{
			Name: "pfcount", Arity: -2, Flags: command.ReadOnly | command.MayReplicate, Event: keyspace.NoEvent,
			Keys: []command.KeySpec{command.KeyRange(1, -1, 1, command.RW|command.Access)}, Run: pfCount,
			Syntax: "key [key ...]", Summary: "Estimates how many distinct elements some HyperLogLogs have been given.",
		},
		{
			Name: "pfmerge", Arity: -2, Flags: growingWrite, Event: "pfadd",
			Keys: []command.KeySpec{
				command.Key(1, command.RW|command.Access|command.Insert),
				command.KeyRange(2, -1, 1, command.RO|command.Access),
			},
			Run:    pfMerge,
			Syntax: "destination [source ...]", Summary: "Adds to a HyperLogLog all that others have been given.",
		},
	}}
}

// A hyperLogLog is a string with a valid header, or a missing key.
type hyperLogLog struct {
	keyspace.String
	header hll.Header
}

func openHyperLogLog(db keyspace.DB, key string) (h hyperLogLog, err error) {
	if h.String, err = db.String(key); err == nil && h.Exists() {
		h.header, err = hll.ParseHeader(sliceWithin(&h.String, 0, hll.HeaderSize), h.Len())
	}
	return h, err
}

// read returns the value, or an empty one for a missing key.
func (h *hyperLogLog) read() (string, error) {
	switch {
	case !h.Exists():
		return string(hll.New()), nil
	case h.Len() > hll.MaxSize:
		return "", hll.ErrCorrupt
	}
	return h.Value(), nil
}

func (h *hyperLogLog) addTo(u *hll.Union) error {
	value, err := h.read()
	if err != nil {
		return err
	}
	return u.Add(value)
}

// rewrite stores the whole value anew, if edit says that it has changed.
func (h *hyperLogLog) rewrite(edit func(*hll.Sketch) (bool, error)) (changed bool, err error) {
	value, err := h.read()
	if err != nil {
		return false, err
	}
	sketch := hll.Sketch(value)
	if changed, err = edit(&sketch); err != nil || !changed && h.Exists() {
		return false, err
	}
	h.Set(string(sketch))
	return true, nil
}

func pfAdd(c *command.Call, h hyperLogLog) error {
	elements := c.Args[2:]
	if h.Exists() && h.header.Dense() {
		p := patch{target: &h.String}
		changed := hll.AddDense(&p, elements)
		p.apply()
		return c.Flag(changed)
	}
	changed, err := h.rewrite(func(s *hll.Sketch) (bool, error) { return s.Add(elements) })
	if err != nil {
		return err
	}
	return c.Flag(changed)
}

func uniteHyperLogLogs(db keyspace.DB, keys []string) (*hll.Union, error) {
	u := new(hll.Union)
	for _, key := range keys {
		h, err := openHyperLogLog(db, key)
		if err == nil {
			err = h.addTo(u)
		}
		if err != nil {
			return nil, err
		}
	}
	return u, nil
}

func pfCount(c *command.Call) error {
	if len(c.Args) == 2 {
		return on(openHyperLogLog, countAndRemember)(c)
	}
	u, err := uniteHyperLogLogs(c.DB(), c.Args[1:])
	if err != nil {
		return err
	}
	c.Reply.Int(u.Count())
	return nil
}

// countAndRemember keeps the count in the header, for the next time.
func countAndRemember(c *command.Call, h hyperLogLog) error {
	if !h.Exists() {
		return c.Int(0)
	}
	n, fresh := h.header.Count()
	if !fresh {
		var u hll.Union
		if err := h.addTo(&u); err != nil {
			return err
		}
		n = u.Count()
	}
	if !fresh && (c.Tx.Replaying() || c.Session.Client == nil || c.Session.MayCache()) {
		h.WriteAt(0, string(h.header.WithCount(n)))
		c.Propagate(c.Args...)
	}
	c.Reply.Int(n)
	return nil
}

func pfMerge(c *command.Call) error {
	u, err := uniteHyperLogLogs(c.DB(), c.Args[1:])
	if err != nil {
		return err
	}
	h, err := openHyperLogLog(c.DB(), c.Args[1])
	if err != nil {
		return err
	}
	if _, err := h.rewrite(func(s *hll.Sketch) (bool, error) { return true, s.Absorb(u) }); err != nil {
		return err
	}
	return c.OK()
}
