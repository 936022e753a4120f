package datacmd

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

// sortFamily returns SORT and SORT_RO. They are generic commands, but not in the ACL category
// @keyspace.
func sortFamily() command.Family {
	const (
		categories = command.CatList | command.CatSet | command.CatSortedSet | command.CatDangerous
		syntax     = "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA]"
	)
	source := command.Key(1, command.RO|command.Access)
	// The arguments do not tell which keys the patterns lead to.
	patterns := command.KeySpec{Use: command.RO | command.Access, Find: func([]string) []int { return nil }}
	return command.Family{Name: "generic", Commands: []*command.Command{
		{
			Name: "sort", Arity: -2, Flags: growingWrite | command.Nondeterministic, Categories: categories, Event: "sortstore",
			Keys: []command.KeySpec{source, patterns, {Use: command.OW | command.Update, Find: findSortDestination}}, Run: sortElements,
			Syntax: syntax + " [STORE destination]", Summary: "Sorts the elements of a list, a set or a sorted set.",
		},
		{
			Name: "sort_ro", Arity: -2, Flags: command.ReadOnly | command.Nondeterministic, Categories: categories,
			Keys: []command.KeySpec{source, patterns}, Run: sortElements,
			Syntax: syntax, Summary: "Does the same as SORT, but cannot store.",
		},
	}}
}

// findSortDestination finds the key after the last STORE.
func findSortDestination(args []string) (found []int) {
	for i := 2; i < len(args)-1; i++ {
		switch command.Keyword(args[i]) {
		case "LIMIT":
			i += 2
		case "BY", "GET":
			i++
		case "STORE":
			i++
			found = []int{i}
		}
	}
	return found
}

// A sortPattern leads from an element to a value: "#" to the element itself,
// "a*b" to a string, and "a*b->field" into a hash. Any other leads nowhere.
type sortPattern struct {
	self, starred         bool
	prefix, suffix, field string
}

func parseSortPattern(arg string) (p sortPattern) {
	p.self = arg == "#"
	p.prefix, p.suffix, p.starred = strings.Cut(arg, "*")
	if suffix, field, _ := strings.Cut(p.suffix, "->"); field != "" {
		p.suffix, p.field = suffix, field
	}
	return p
}

// follow takes a key of the wrong type for a missing one.
func (p *sortPattern) follow(db keyspace.DB, element string) (value string, ok bool) {
	if !p.starred {
		if p.self {
			return element, true
		}
		return "", false
	}
	key := p.prefix + element + p.suffix
	if p.field != "" {
		h, _ := db.Hash(key)
		return h.Get(p.field)
	}
	s, err := db.String(key)
	return s.Value(), err == nil && s.Exists()
}

// A sortQuery is the options of SORT.
type sortQuery struct {
	by            sortPattern
	get           []sortPattern
	offset, limit int64 // a negative limit is none
	end           keyspace.End
	alpha         bool
	unsorted      bool
	stored        bool
	destination   string
}

func parseSortQuery(c *command.Call) (q sortQuery, err error) {
	itself := sortPattern{self: true}
	q.by, q.limit = itself, -1
	for args := c.Args[2:]; len(args) > 0 && err == nil; args = args[1:] {
		switch option := command.Keyword(args[0]); {
		case option == "ASC":
			q.end = keyspace.Front
		case option == "DESC":
			q.end = keyspace.Back
		case option == "ALPHA":
			q.alpha = true
		case option == "LIMIT" && len(args) > 2:
			if q.offset, err = command.ParseInt(args[1]); err == nil {
				q.limit, err = command.ParseInt(args[2])
			}
			args = args[2:]
		case option == "STORE" && len(args) > 1 && c.Command.Is(command.Write):
			q.stored = true
			q.destination = args[1]
			args = args[1:]
		case option == "BY" && len(args) > 1:
			q.by, args = parseSortPattern(args[1]), args[1:]
			if q.by.starred {
				err = checkSortPattern(c, option)
			} else {
				q.unsorted = true
			}
		case option == "GET" && len(args) > 1:
			q.get, args = append(q.get, parseSortPattern(args[1])), args[1:]
			err = checkSortPattern(c, option)
		default:
			err = command.ErrSyntax
		}
	}
	if q.get == nil {
		q.get = []sortPattern{itself}
	}
	return q, err
}

// checkSortPattern refuses a pattern unless the client may reach any key that it could lead to.
// Nobody can know those keys beforehand, to check them one by one.
func checkSortPattern(c *command.Call, option string) error {
	if c.Config.ClusterEnabled {
		return fmt.Errorf("ERR %s option of SORT denied in Cluster mode.", option)
	}
	if !c.Session.ReadsAllKeys() {
		return fmt.Errorf("ERR %s option of SORT denied due to insufficient ACL permissions.", option)
	}
	return nil
}

func sortElements(c *command.Call) error {
	q, err := parseSortQuery(c)
	if err != nil {
		return err
	}
	elements, err := q.run(c)
	if err != nil {
		return err
	}
	if q.stored {
		return q.store(c, elements)
	}
	c.Reply.Array(len(elements) * len(q.get))
	for value, ok := range q.values(c.DB(), elements) {
		bulkOrNull(c.Reply, value, ok)
	}
	return nil
}

// run returns the elements within the limit, in order.
func (q *sortQuery) run(c *command.Call) ([]string, error) {
	n, read, err := q.open(c)
	if err != nil {
		return nil, err
	}
	from := upTo(max(q.offset, 0), n)
	to := from + upTo(q.limit, n-from)
	switch {
	case !q.unsorted:
		elements := read(0, n)
		err := q.sort(c.DB(), elements)
		return elements[from:to], err
	case q.end == keyspace.Back:
		elements := read(n-to, n-from)
		slices.Reverse(elements)
		return elements, nil
	}
	return read(from, to), nil
}

// open returns the number of elements, and a function that copies some of them.
func (q *sortQuery) open(c *command.Call) (n int, read func(from, to int) []string, err error) {
	db, key := c.DB(), c.Args[1]
	if l, err := db.List(key); err == nil {
		return l.Len(), func(from, to int) (elements []string) {
			for i := from; i < to; i++ {
				elements = append(elements, l.At(i))
			}
			return elements
		}, nil
	}
	if z, err := db.SortedSet(key); err == nil {
		return z.Len(), func(from, to int) (members []string) {
			for e := range z.Range(from, to, keyspace.Front) {
				members = append(members, e.Member)
			}
			return members
		}, nil
	}
	s, err := db.Set(key)
	members := s.Members()
	// A set has no order to reverse, and none that may end up in the data.
	if q.stored || c.Source == command.FromScript {
		slices.Sort(members)
	} else if q.unsorted {
		q.end = keyspace.Front
	}
	return len(members), func(from, to int) []string { return members[from:to] }, err
}

// A weighted is an element with what it is sorted by, in order of precedence.
type weighted struct {
	number   float64
	text     string
	position int
	element  string
}

func (q *sortQuery) sort(db keyspace.DB, elements []string) error {
	all := make([]weighted, len(elements))
	for i, element := range elements {
		w := weighted{text: element, position: i, element: element}
		switch value, ok := q.by.follow(db, element); {
		case q.alpha && ok:
			w.text = value
		case q.alpha:
			w.number, w.text = -1, "" // before even the empty string
		default:
			if w.number, ok = parseSortWeight(value); !ok {
				return errors.New("ERR One or more scores can't be converted into double")
			}
		}
		all[i] = w
	}
	slices.SortFunc(all, func(a, b weighted) int {
		order := cmp.Compare(a.number, b.number)
		if order == 0 {
			order = strings.Compare(a.text, b.text)
		}
		if q.end == keyspace.Back {
			order = -order
		}
		return cmp.Or(order, a.position-b.position)
	})
	for i := range all {
		elements[i] = all[i].element
	}
	return nil
}

// parseSortWeight reads up to a NUL, skips leading blanks, and takes nothing for
// zero, as Redis does.
func parseSortWeight(value string) (float64, bool) {
	if value, _, _ = strings.Cut(value, "\x00"); value == "" {
		return 0, true
	}
	f, err := parseScore(strings.TrimLeft(value, " \t\n\v\f\r"))
	return f, err == nil
}

// values yields where each GET leads from each element.
func (q *sortQuery) values(db keyspace.DB, elements []string) iter.Seq2[string, bool] {
	return func(yield func(string, bool) bool) {
		for _, element := range elements {
			for i := range q.get {
				if !yield(q.get[i].follow(db, element)) {
					return
				}
			}
		}
	}
}

func (q *sortQuery) store(c *command.Call, elements []string) error {
	var values []string
	for value := range q.values(c.DB(), elements) {
		values = append(values, value)
	}
	c.DB().StoreList(q.destination, values)
	// Redis leaves the order of equal weights to chance, but only with these options.
	if q.alpha && q.by.starred && len(values) > 0 && c.Tx.Streaming() {
		c.Propagate("DEL", q.destination)
		c.Propagate(append([]string{"RPUSH", q.destination}, values...)...)
	}
	return c.Int(len(values))
}
