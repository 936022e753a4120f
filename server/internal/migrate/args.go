package migrate

import (
	"cmp"
	"errors"
	"math"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/moonsett/moonsett/txn/command"
)

// A migration is the arguments of MIGRATE.
type migration struct {
	address, db   string
	timeout       time.Duration
	keep, replace bool
	auth          []string
	keys          []string
}

// optionsAt is where MIGRATE's options begin.
const optionsAt = 6

// eachOption calls visit with the place of each option and of its last value, up to KEYS.
func eachOption(args []string, visit func(option string, at, last int)) {
	for at := optionsAt; at < len(args); at++ {
		option := command.Keyword(args[at])
		last := at + map[string]int{"AUTH": 1, "AUTH2": 2, "KEYS": len(args) - at - 1}[option]
		visit(option, at, last)
		at = last
	}
}

func findKeys(args []string) []int {
	found := []int{3}
	eachOption(args, func(option string, at, last int) {
		if option == "KEYS" {
			for found = nil; at < last; at++ {
				found = append(found, at+1)
			}
		}
	})
	return found
}

func redact(args []string) {
	eachOption(args, func(option string, at, last int) {
		if strings.HasPrefix(option, "AUTH") {
			command.RedactFrom(at + 1)(args[:min(last+1, len(args))])
		}
	})
}

func parse(args []string) (m migration, err error) {
	m = migration{address: net.JoinHostPort(args[1], args[2]), db: args[4], keys: args[3:4]}
	eachOption(args, func(option string, at, last int) {
		switch {
		case option == "COPY":
			m.keep = true
		case option == "REPLACE":
			m.replace = true
		case (option == "AUTH" || option == "AUTH2") && last < len(args):
			m.auth = append([]string{"AUTH"}, args[at+1:last+1]...)
		case option == "KEYS" && args[3] != "":
			err = cmp.Or(err, errors.New("ERR When using MIGRATE KEYS option, the key argument must be set to the empty string"))
		case option == "KEYS":
			m.keys = slices.Compact(slices.Sorted(slices.Values(args[at+1:])))
		default:
			err = cmp.Or(err, command.ErrSyntax)
		}
	})
	millis, timeoutErr := command.ParseInt(args[5])
	_, dbErr := command.ParseInt(m.db)
	m.timeout = time.Duration(min(millis, math.MaxInt32)) * time.Millisecond
	if millis <= 0 {
		m.timeout = time.Second
	}
	return m, cmp.Or(err, timeoutErr, dbErr)
}
