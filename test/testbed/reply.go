package testbed

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A Reply is one RESP value.
type Reply struct {
	Type  byte // the first byte on the wire
	Null  bool // RESP2's null string or null array
	Text  string
	Items []Reply // a map's keys and values alternate
}

// String writes a reply on one line:
//
//	+OK  -ERR message  :1  ,1.5  #t  _  "bulk"  ="txt:text"  $nil  *nil
//	[array]  ~[set]  %[key value]  >[push]
func (r Reply) String() string {
	prefix := string(r.Type)
	switch {
	case r.Null:
		return prefix + "nil"
	case r.Type == '$' || r.Type == '=':
		return strings.TrimPrefix(prefix, "$") + strconv.QuoteToASCII(r.Text)
	case r.Items == nil:
		return prefix + r.Text
	}
	items := make([]string, len(r.Items))
	for i, item := range r.Items {
		items[i] = item.String()
	}
	return strings.TrimPrefix(prefix, "*") + "[" + strings.Join(items, " ") + "]"
}

// Fits reports whether String gives want, in which … stands for any text.
func (r Reply) Fits(want string) bool {
	if !strings.Contains(want, "…") {
		return r.String() == want
	}
	pattern := strings.ReplaceAll(regexp.QuoteMeta(want), "…", ".*")
	return regexp.MustCompile("^" + pattern + "$").MatchString(r.String())
}

// Int returns the number in an integer or a string, or zero.
func (r Reply) Int() int64 {
	n, _ := strconv.ParseInt(r.Text, 10, 64)
	return n
}

// Strings returns the text of each item.
func (r Reply) Strings() []string {
	texts := make([]string, len(r.Items))
	for i, item := range r.Items {
		texts[i] = item.Text
	}
	return texts
}

// unordered lists the commands whose replies come in no particular order, each
// with the number of items that belong together.
var unordered = map[string]int{
	"KEYS": 1, "SCAN": 1,
	"HKEYS": 1, "HVALS": 1, "HGETALL": 2, "HSCAN": 2,
	"SMEMBERS": 1, "SINTER": 1, "SUNION": 1, "SDIFF": 1, "SSCAN": 1,
	"ZSCAN": 2,
}

// Sorted sorts the reply to a command that promises no order.
func (r Reply) Sorted(command string) Reply {
	command = strings.ToUpper(command)
	width := unordered[command]
	switch {
	case width == 0 || len(r.Items) == 0:
	case strings.HasSuffix(command, "SCAN"):
		r.Items = []Reply{r.Items[0], r.Items[1].sortedBy(width)}
	default:
		r = r.sortedBy(width)
	}
	return r
}

func (r Reply) sortedBy(width int) Reply {
	groups := slices.SortedFunc(slices.Chunk(r.Items, width), func(a, b []Reply) int {
		return strings.Compare(a[0].Text, b[0].Text)
	})
	r.Items = append([]Reply{}, slices.Concat(groups...)...)
	return r
}
