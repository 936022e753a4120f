package datacmd

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/moonsett/moonsett/internal/geohash"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

func geoFamily() command.Family {
	return command.Family{Name: "geo", Categories: command.CatGeo, Commands: append([]*command.Command{
		{
			Name: "geoadd", Arity: -5, Flags: growingWrite, Event: "zadd", Keys: firstKey(command.RW | command.Update), Run: geoAdd,
			Syntax:  "key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]",
			Summary: "Adds places to a sorted set, or moves them.",
		},
		{
			Name: "geopos", Arity: -2, Flags: command.ReadOnly, Keys: firstKey(command.RO | command.Access), Run: onSortedSet(geoPos),
			Syntax: "key [member ...]", Summary: "Returns the longitudes and latitudes of places.",
		},
		{
			Name: "geohash", Arity: -2, Flags: command.ReadOnly, Keys: firstKey(command.RO | command.Access), Run: onSortedSet(geoHash),
			Syntax: "key [member ...]", Summary: "Returns the geohashes of places.",
		},
		{
			Name: "geodist", Arity: -4, Flags: command.ReadOnly, Keys: firstKey(command.RO | command.Access), Run: geoDist,
			Syntax: "key member1 member2 [" + unitSyntax + "]", Summary: "Returns the distance between two places.",
		},
	}, geoSearchCommands()...)}
}

const unitSyntax = "M | KM | FT | MI"

var metresPerUnit = map[string]float64{"M": 1, "KM": 1000, "FT": 0.3048, "MI": 1609.34}

func parseUnit(arg string) (metres float64, err error) {
	metres, ok := metresPerUnit[command.Keyword(arg)]
	if !ok {
		return 0, errors.New("ERR unsupported unit provided. please use M, KM, FT, MI")
	}
	return metres, nil
}

func parsePoint(longitude, latitude string) (p geohash.Point, err error) {
	if p.Longitude, err = parseScore(longitude); err != nil {
		return p, err
	}
	if p.Latitude, err = parseScore(latitude); err != nil || p.Valid() {
		return p, err
	}
	pair := strings.NewReplacer("+Inf", "inf", "Inf", "inf").Replace(fmt.Sprintf("%f,%f", p.Longitude, p.Latitude))
	return p, errors.New("ERR invalid longitude,latitude pair " + pair)
}

func writePoint(w resp.Writer, p geohash.Point) {
	w.Array(2)
	resp.WriteDecimal(w, p.Longitude)
	resp.WriteDecimal(w, p.Latitude)
}

func formatDistance(distance float64) string {
	return strconv.FormatFloat(math.RoundToEven(distance*1e4)/1e4, 'f', 4, 64)
}

// placeOf returns where a member is.
func placeOf(z *keyspace.SortedSet, member string) (p geohash.Point, ok bool) {
	score, ok := z.Score(member)
	return geohash.PointOf(score), ok
}

// geoAdd runs the ZADD that it stands for.
func geoAdd(c *command.Call) error {
	var opts zaddOptions
	places := c.Args[2:]
	for len(places) > 0 && slices.Contains([]string{"NX", "XX", "CH"}, command.Keyword(places[0])) {
		opts.take(places[0])
		places = places[1:]
	}
	if len(places)%3 != 0 || opts.nx && opts.xx {
		return command.ErrSyntax
	}
	zadd := *c
	zadd.Args = append([]string{"ZADD"}, c.Args[1:len(c.Args)-len(places)]...)
	for place := range slices.Chunk(places, 3) {
		p, err := parsePoint(place[0], place[1])
		if err != nil {
			return err
		}
		zadd.Args = append(zadd.Args, resp.FormatFloat(p.Score()), place[2])
	}
	return opts.run(&zadd)
}

func geoPos(c *command.Call, z keyspace.SortedSet) error {
	c.Reply.Array(len(c.Args) - 2)
	for _, member := range c.Args[2:] {
		if p, ok := placeOf(&z, member); ok {
			writePoint(c.Reply, p)
		} else {
			c.Reply.NullArray()
		}
	}
	return nil
}

func geoHash(c *command.Call, z keyspace.SortedSet) error {
	c.Reply.Array(len(c.Args) - 2)
	for _, member := range c.Args[2:] {
		p, ok := placeOf(&z, member)
		bulkOrNull(c.Reply, p.Text(), ok)
	}
	return nil
}

func geoDist(c *command.Call) (err error) {
	unit := 1.0
	if len(c.Args) > 5 {
		return command.ErrSyntax
	}
	if len(c.Args) == 5 {
		if unit, err = parseUnit(c.Args[4]); err != nil {
			return err
		}
	}
	z, err := c.DB().SortedSet(c.Args[1])
	if err != nil {
		return err
	}
	from, ok1 := placeOf(&z, c.Args[2])
	to, ok2 := placeOf(&z, c.Args[3])
	bulkOrNull(c.Reply, formatDistance(geohash.Distance(from, to)/unit), ok1 && ok2)
	return nil
}
