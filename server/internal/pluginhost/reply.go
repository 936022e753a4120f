package pluginhost

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/plugins"
)

// maxDepth stops a reply that holds itself.
const maxDepth = 100

// writeReply writes what a plugins.Handler has returned.
func writeReply(w resp.Writer, reply any, depth int) error {
	depth++
	if depth > maxDepth {
		return errors.New("ERR a plugin's reply is nested too deeply")
	}
	switch v := reply.(type) {
	case nil:
		w.Null()
	case string:
		w.Bulk(v)
	case []byte:
		w.Bulk(string(v))
	case plugins.Status:
		w.Status(string(v))
	case int:
		w.Int(int64(v))
	case int64:
		w.Int(v)
	case float64:
		w.Double(v)
	case bool:
		w.Bool(v)
	case plugins.Reply:
		return writeReply(w, v.Value, depth)
	case []any:
		return writeArray(w, v, depth)
	case []string:
		return writeArray(w, v, depth)
	case []plugins.Reply:
		return writeArray(w, v, depth)
	case []int64:
		return writeArray(w, v, depth)
	case map[string]any:
		return writeMap(w, v, depth)
	case map[string]string:
		return writeMap(w, v, depth)
	default:
		return fmt.Errorf("ERR a plugin cannot reply with a %T", reply)
	}
	return nil
}

func writeArray[T any](w resp.Writer, items []T, depth int) error {
	w.Array(len(items))
	for _, item := range items {
		if err := writeReply(w, item, depth); err != nil {
			return err
		}
	}
	return nil
}

func writeMap[T any](w resp.Writer, entries map[string]T, depth int) error {
	w.Map(len(entries))
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		w.Bulk(key)
		if err := writeReply(w, entries[key], depth); err != nil {
			return err
		}
	}
	return nil
}

// A replyBuilder is a resp.Writer that makes the Value of a plugins.Reply.
type replyBuilder struct {
	result any
	open   [][]any // what is left to fill of each unfinished array, the innermost last
}

func (b *replyBuilder) add(value any) {
	last := len(b.open) - 1
	if last < 0 {
		b.result = value
		return
	}
	b.open[last][0] = value
	if b.open[last] = b.open[last][1:]; len(b.open[last]) == 0 {
		b.open = b.open[:last]
	}
}

func (b *replyBuilder) Array(n int) {
	items := make([]any, n)
	b.add(items)
	if n > 0 {
		b.open = append(b.open, items)
	}
}

func (b *replyBuilder) Bool(v bool) {
	if v {
		b.Int(1)
	} else {
		b.Int(0)
	}
}

func (*replyBuilder) Protocol() int             { return 2 }
func (b *replyBuilder) Status(s string)         { b.add(plugins.Status(s)) }
func (b *replyBuilder) Error(msg string)        { b.add(plugins.Status(msg)) } // only within an array
func (b *replyBuilder) Int(n int64)             { b.add(n) }
func (b *replyBuilder) Bulk(s string)           { b.add(s) }
func (b *replyBuilder) Null()                   { b.add(nil) }
func (b *replyBuilder) NullArray()              { b.add(nil) }
func (b *replyBuilder) Double(f float64)        { b.add(resp.FormatFloat(f)) }
func (b *replyBuilder) BigNumber(digits string) { b.add(digits) }
func (b *replyBuilder) Verbatim(_, s string)    { b.add(s) }
func (b *replyBuilder) Set(n int)               { b.Array(n) }
func (b *replyBuilder) Map(n int)               { b.Array(2 * n) }
