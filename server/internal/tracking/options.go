package tracking

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/txn/command"
)

// Options are the arguments of CLIENT TRACKING ON. They do not change
// once the tracker has them.
type Options struct {
	redirect      int64 // the client that gets the messages, or zero
	broadcast     bool
	prefixes      []string // sorted
	added         []string // those that the options before these lacked
	optIn, optOut bool
	noLoop        bool
}

// Redirect returns the client that gets the messages: zero for the one that tracks, and -1 if
// opts is nil.
func (opts *Options) Redirect() int64 {
	if opts == nil {
		return -1
	}
	return opts.redirect
}

// Broadcast reports whether the client tracks by prefix. opts may be nil.
func (opts *Options) Broadcast() bool { return opts != nil && opts.broadcast }

func (t *Tracker) parseOptions(args []string) (opts Options, err error) {
	for ; len(args) > 0; args = args[1:] {
		switch option := command.Keyword(args[0]); {
		case option == "REDIRECT" && len(args) > 1:
			args = args[1:]
			if opts.redirect != 0 {
				return opts, errors.New("ERR A client can only redirect to a single other client")
			}
			if opts.redirect, err = command.ParseInt(args[0]); err != nil {
				return opts, err
			}
			if t.find(opts.redirect) == nil {
				return opts, errors.New("ERR The client ID you want redirect to does not exist")
			}
		case option == "PREFIX" && len(args) > 1:
			args = args[1:]
			opts.prefixes = append(opts.prefixes, args[0])
		case option == "BCAST":
			opts.broadcast = true
		case option == "OPTIN":
			opts.optIn = true
		case option == "OPTOUT":
			opts.optOut = true
		case option == "NOLOOP":
			opts.noLoop = true
		default:
			return opts, command.ErrSyntax
		}
	}
	return opts, nil
}

// follow checks that opts can take the place of old, and takes over its prefixes.
func (opts *Options) follow(old *Options) error {
	const offFirst = " mode before disabling tracking for this client, and then re-enabling it with a different mode."
	switch {
	case !opts.broadcast && opts.prefixes != nil:
		return errors.New("ERR PREFIX option requires BCAST mode to be enabled")
	case old != nil && old.broadcast != opts.broadcast:
		return errors.New("ERR You can't switch BCAST mode on/off" + strings.TrimPrefix(offFirst, " mode"))
	case opts.broadcast && (opts.optIn || opts.optOut):
		return errors.New("ERR OPTIN and OPTOUT are not compatible with BCAST")
	case opts.optIn && opts.optOut:
		return errors.New("ERR You can't specify both OPTIN mode and OPTOUT mode")
	case old != nil && (opts.optIn && old.optOut || opts.optOut && old.optIn):
		return errors.New("ERR You can't switch OPTIN/OPTOUT" + offFirst)
	case len(opts.prefixes) > maxPrefixes || old != nil && len(opts.prefixes)+len(old.prefixes) > maxPrefixes:
		return fmt.Errorf("ERR a client may track at most %d prefixes", maxPrefixes)
	}
	var existing []string
	if old != nil {
		existing = old.prefixes
	}
	if err := checkOverlaps(opts.prefixes, existing); err != nil {
		return err
	}
	if opts.broadcast && opts.prefixes == nil && !slices.Contains(existing, "") {
		opts.prefixes = []string{""}
	}
	opts.added = slices.Sorted(slices.Values(opts.prefixes))
	opts.prefixes = mergeSorted(existing, opts.added)
	return nil
}

// checkOverlaps names the first of the given prefixes that overlaps with another, or
// with one of the existing, which are sorted.
func checkOverlaps(given, existing []string) error {
	const overlaps = "ERR Prefix '%s' overlaps with %s prefix '%s'. Prefixes for a single client must not overlap."
	// Once sorted, a prefix is followed by all that begin with it.
	sorted, overlapping := slices.Sorted(slices.Values(given)), map[string]bool{}
	for first, i := 0, 1; i < len(sorted); i++ {
		if strings.HasPrefix(sorted[i], sorted[first]) {
			overlapping[sorted[first]], overlapping[sorted[i]] = true, true
		} else {
			first = i
		}
	}
	for i, prefix := range given {
		clashes := func(other string) bool { return strings.HasPrefix(prefix, other) || strings.HasPrefix(other, prefix) }
		// Of the existing, only the empty one can overlap with the others.
		at, _ := slices.BinarySearch(existing, prefix)
		for _, j := range []int{0, at - 1, at} {
			if 0 <= j && j < len(existing) && clashes(existing[j]) {
				return fmt.Errorf(overlaps, prefix, "an existing", existing[j])
			}
		}
		later := given[i+1:]
		if overlapping[prefix] {
			return fmt.Errorf(overlaps, prefix, "another provided", later[slices.IndexFunc(later, clashes)])
		}
	}
	return nil
}

// mergeSorted returns a new slice, and compares little if few is short.
func mergeSorted(many, few []string) []string {
	merged := make([]string, 0, len(many)+len(few))
	for _, s := range few {
		at, _ := slices.BinarySearch(many, s)
		merged, many = append(append(merged, many[:at]...), s), many[at:]
	}
	return append(merged, many...)
}

// maxPrefixes bounds the memory that one client's tracking takes.
const maxPrefixes = 1024
