package datacmd

import (
	"cmp"
	"slices"

	"github.com/moonsett/moonsett/internal/geohash"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

func geoSearchCommands() []*command.Command {
	const (
		radius  = " radius " + unitSyntax
		order   = " [ASC | DESC] [COUNT count [ANY]]"
		details = " [WITHCOORD] [WITHDIST] [WITHHASH]"
		store   = " [STORE destination | STOREDIST destination]"
		search  = " FROMMEMBER member | FROMLONLAT longitude latitude BYRADIUS radius | BYBOX width height " + unitSyntax + order
	)
	read := firstKey(command.RO | command.Access)
	byPoint, byMember := geoForm{"FROMLONLAT", 6}, geoForm{"FROMMEMBER", 5}
	return []*command.Command{
		{
			Name: "geosearch", Arity: -7, Flags: command.ReadOnly, Keys: read, Run: geoForm{options: 2}.run,
			Syntax: "key" + search + details, Summary: "Returns the places within a circle or a box.",
		},
		{
			Name: "geosearchstore", Arity: -8, Flags: growingWrite,
			Keys:   []command.KeySpec{command.Key(1, command.OW|command.Update), command.Key(2, command.RO|command.Access)},
			Run:    geoForm{options: 3}.run,
			Syntax: "destination source" + search + " [STOREDIST]", Summary: "Makes a key hold what GEOSEARCH would return.",
		},
		{
			Name: "georadius", Arity: -6, Flags: growingWrite, Event: "georadiusstore", Keys: byPoint.keys(), Run: byPoint.run,
			Syntax: "key longitude latitude" + radius + order + details + store, Summary: "Returns or stores the places around a point.",
		},
		{
			Name: "georadius_ro", Arity: -6, Flags: command.ReadOnly, Keys: read, Run: byPoint.run,
			Syntax: "key longitude latitude" + radius + order + details, Summary: "Does the same as GEORADIUS, but cannot store.",
		},
		{
			Name: "georadiusbymember", Arity: -5, Flags: growingWrite, Event: "georadiusstore", Keys: byMember.keys(), Run: byMember.run,
			Syntax: "key member" + radius + order + details + store, Summary: "Returns or stores the places around a member.",
		},
		{
			Name: "georadiusbymember_ro", Arity: -5, Flags: command.ReadOnly, Keys: read, Run: byMember.run,
			Syntax: "key member" + radius + order + details, Summary: "Does the same as GEORADIUSBYMEMBER, but cannot store.",
		},
	}
}

// A geoForm is how one of the searches lays out its arguments.
type geoForm struct {
	// center is set for GEORADIUS and its kin, whose first arguments are those
	// of this option and of BYRADIUS.
	center  string
	options int // where the options begin
}

// keys returns the specs of a GEORADIUS, in which the last destination counts.
func (f geoForm) keys() []command.KeySpec {
	return []command.KeySpec{command.Key(1, command.RO|command.Access), f.destinationAfter("STORE"), f.destinationAfter("STOREDIST")}
}

func (f geoForm) destinationAfter(word string) command.KeySpec {
	search := &command.KeywordSearch{Word: word, From: f.options}
	return command.KeySpec{Use: command.OW | command.Update, Keyword: search, Find: func(args []string) (found []int) {
		for i := f.options; i < len(args)-1; i++ {
			switch command.Keyword(args[i]) {
			case word:
				i++
				found = []int{i}
			case "STORE", "STOREDIST":
				i++
				found = nil
			}
		}
		return found
	}}
}

func (f geoForm) run(c *command.Call) (err error) {
	q, source := geoQuery{geoForm: f, writes: c.Command.Is(command.Write)}, c.Args[1]
	if q.writes && f.center == "" {
		q.stored = true
		q.destination = c.Args[1]
		source = c.Args[2]
	}
	if q.set, err = c.DB().SortedSet(source); err != nil {
		return err
	}
	if err := q.parse(c.Args); err != nil {
		return err
	}
	found := q.search()
	if q.stored {
		q.store(c, found)
		return c.Int(len(found))
	}
	c.Reply.Array(len(found))
	for _, m := range found {
		q.write(c.Reply, m)
	}
	return nil
}

// A geoMatch is a place that a search has found. Its distance is in metres.
type geoMatch struct {
	keyspace.Scored
	distance float64
}

// search returns the matches within the count, in order.
func (q *geoQuery) search() []geoMatch {
	found := q.gather()
	if q.order != 0 {
		slices.SortStableFunc(found, func(a, b geoMatch) int { return q.order * cmp.Compare(a.distance, b.distance) })
	}
	if q.count > 0 {
		found = found[:upTo(q.count, len(found))]
	}
	return found
}

func (q *geoQuery) gather() (found []geoMatch) {
	rank := func(score float64) int {
		return q.set.Search(func(e keyspace.Scored) bool { return e.Score >= score })
	}
	for _, r := range q.area.Ranges() {
		for e := range q.set.Range(rank(r.From), rank(r.To), keyspace.Front) {
			distance, ok := q.area.Holds(geohash.PointOf(e.Score))
			if !ok {
				continue
			}
			if found = append(found, geoMatch{e, distance}); q.any && int64(len(found)) == q.count {
				return found
			}
		}
	}
	return found
}

func (q *geoQuery) write(w resp.Writer, m geoMatch) {
	if n := q.details(); n > 0 {
		w.Array(1 + n)
	}
	w.Bulk(m.Member)
	if q.withDist {
		w.Bulk(formatDistance(m.distance / q.unit))
	}
	if q.withHash {
		w.Int(int64(m.Score))
	}
	if q.withCoord {
		writePoint(w, geohash.PointOf(m.Score))
	}
}

func (q *geoQuery) store(c *command.Call, found []geoMatch) {
	elements := make([]keyspace.Scored, len(found))
	for i, m := range found {
		elements[i] = m.Scored
		if q.storeDist {
			elements[i].Score = m.distance / q.unit
		}
	}
	if len(elements) == 0 && !c.DB().Exists(q.destination) {
		return
	}
	c.DB().StoreSortedSet(q.destination, elements)
	// Another machine may round a sine otherwise, or order equal distances.
	c.Propagate("DEL", q.destination)
	if len(elements) > 0 && c.Tx.Streaming() {
		zadd := []string{"ZADD", q.destination}
		for _, e := range elements {
			zadd = append(zadd, resp.FormatFloat(e.Score), e.Member)
		}
		c.Propagate(zadd...)
	}
}
