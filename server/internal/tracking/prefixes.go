package tracking

import (
	"strings"

	"github.com/tidwall/btree"
)

// A prefixIndex finds the clients that track a key by a prefix, in a time that does
// not grow with the clients of other prefixes. The tracker's mutex guards it.
type prefixIndex struct {
	clients btree.Map[string, map[int64]struct{}]
}

func (x *prefixIndex) add(prefix string, id int64) {
	ids, known := x.clients.Get(prefix)
	if !known {
		ids = map[int64]struct{}{}
		x.clients.Set(prefix, ids)
	}
	ids[id] = struct{}{}
}

func (x *prefixIndex) remove(prefix string, id int64) {
	ids, _ := x.clients.Get(prefix)
	delete(ids, id)
	if len(ids) == 0 {
		x.clients.Delete(prefix)
	}
}

// eachPrefixOf calls fn with each tracked prefix of key, the longest first.
func (x *prefixIndex) eachPrefixOf(key string, fn func(prefix string)) {
	for more := true; more; {
		more = false
		// The prefixes of key sort before it. Any that are still to come are
		// also prefixes of its nearest neighbour there.
		x.clients.Descend(key, func(nearest string, _ map[int64]struct{}) bool {
			if !strings.HasPrefix(key, nearest) {
				key, more = commonPrefix(key, nearest), true
				return false
			}
			fn(nearest)
			return true
		})
	}
}

func commonPrefix(a, b string) string {
	n := 0
	for n < min(len(a), len(b)) && a[n] == b[n] {
		n++
	}
	return a[:n]
}
