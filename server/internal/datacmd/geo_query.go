package datacmd

import (
	"errors"
	"fmt"

	"github.com/moonsett/moonsett/internal/geohash"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

// A geoQuery is a search of a sorted set, with its options.
type geoQuery struct {
	geoForm
	writes bool
	set    keyspace.SortedSet

	from, by string // the options that gave the area's center and its shape
	area     geohash.Area
	unit     float64 // in metres

	order                         int   // +1 for ASC, -1 for DESC
	count                         int64 // zero for all
	any                           bool
	withDist, withHash, withCoord bool

	stored, storeDist bool
	destination       string
}

func (q *geoQuery) parse(args []string) (err error) {
	// Redis does not look at the radius around a member of a missing key.
	if q.center == "FROMLONLAT" || q.center == "FROMMEMBER" && q.set.Exists() {
		if err = q.parseCenter(q.center, args[2:]); err == nil {
			err = q.parseCircle(args[q.options-2:])
		}
	}
	if err != nil {
		return err
	}
	for rest := args[q.options:]; len(rest) > 0; {
		taken, err := q.take(command.Keyword(rest[0]), rest[1:])
		if err != nil {
			return err
		}
		rest = rest[1+taken:]
	}
	if q.count > 0 && q.order == 0 && !q.any {
		q.order = +1
	}
	return q.check(args[0])
}

// take parses an option, and returns how many of the arguments after it were its own.
func (q *geoQuery) take(option string, args []string) (taken int, err error) {
	switch {
	case option == "WITHDIST":
		q.withDist = true
	case option == "WITHHASH":
		q.withHash = true
	case option == "WITHCOORD":
		q.withCoord = true
	case option == "ANY":
		q.any = true
	case option == "ASC":
		q.order = +1
	case option == "DESC":
		q.order = -1
	case option == "COUNT" && len(args) > 0:
		if q.count, err = command.ParseInt(args[0]); err == nil && q.count <= 0 {
			err = errors.New("ERR COUNT must be > 0")
		}
		return 1, err
	case q.center == "":
		return q.takeForSearch(option, args)
	case (option == "STORE" || option == "STOREDIST") && len(args) > 0 && q.writes:
		q.stored = true
		q.storeDist = option == "STOREDIST"
		q.destination = args[0]
		return 1, nil
	default:
		return 0, command.ErrSyntax
	}
	return 0, nil
}

// takeForSearch parses an option that only GEOSEARCH has, and returns how many of the arguments
// after it were its own.
func (q *geoQuery) takeForSearch(option string, args []string) (taken int, err error) {
	switch {
	case option == "STOREDIST" && q.stored:
		q.storeDist = true
		return 0, nil
	case option == "FROMMEMBER" && len(args) > 0 && q.from != "FROMLONLAT":
		return 1, q.parseCenter(option, args)
	case option == "FROMLONLAT" && len(args) > 1 && q.from != "FROMMEMBER":
		return 2, q.parseCenter(option, args)
	case option == "BYRADIUS" && len(args) > 1 && q.by != "BYBOX":
		return 2, q.parseCircle(args)
	case option == "BYBOX" && len(args) > 2 && q.by != "BYRADIUS":
		return 3, q.parseBox(args)
	}
	return 0, command.ErrSyntax
}

func (q *geoQuery) parseCenter(option string, args []string) (err error) {
	q.from = option
	if option == "FROMLONLAT" {
		q.area.Center, err = parsePoint(args[0], args[1])
		return err
	}
	var ok bool
	if q.area.Center, ok = placeOf(&q.set, args[0]); !ok && q.set.Exists() {
		return errors.New("ERR could not decode requested zset member")
	}
	return nil
}

// parseCircle parses "radius unit".
func (q *geoQuery) parseCircle(args []string) error {
	radius, err := parseScore(args[0])
	switch {
	case err != nil:
		return errors.New("ERR need numeric radius")
	case radius < 0:
		return errors.New("ERR radius cannot be negative")
	}
	q.unit, err = parseUnit(args[1])
	q.by, q.area.Radius = "BYRADIUS", radius*q.unit
	return err
}

// parseBox parses "width height unit".
func (q *geoQuery) parseBox(args []string) error {
	width, err := parseScore(args[0])
	if err != nil {
		return errors.New("ERR need numeric width")
	}
	height, err := parseScore(args[1])
	switch {
	case err != nil:
		return errors.New("ERR need numeric height")
	case width < 0 || height < 0:
		return errors.New("ERR height or width cannot be negative")
	}
	q.unit, err = parseUnit(args[2])
	q.by = "BYBOX"
	q.area.Box = true
	q.area.Width = width * q.unit
	q.area.Height = height * q.unit
	return err
}

// check refuses options that do not go together.
func (q *geoQuery) check(name string) error {
	const noDetails = "is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
	switch search := q.center == ""; {
	case q.stored && q.details() > 0 && search:
		return errors.New("ERR GEOSEARCHSTORE " + noDetails)
	case q.stored && q.details() > 0:
		return errors.New("ERR STORE option in GEORADIUS " + noDetails)
	case search && q.from == "":
		return fmt.Errorf("ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for %s", name)
	case search && q.by == "":
		return fmt.Errorf("ERR exactly one of BYRADIUS and BYBOX can be specified for %s", name)
	case q.any && q.count == 0:
		return errors.New("ERR the ANY argument requires COUNT argument")
	}
	return nil
}

// details counts what is shown beside each member.
func (q *geoQuery) details() (n int) {
	for _, with := range []bool{q.withDist, q.withHash, q.withCoord} {
		if with {
			n++
		}
	}
	return n
}
