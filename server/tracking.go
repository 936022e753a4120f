package server

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn/command"
)

func trackingCommands() []*command.Command {
	return []*command.Command{
		{
			Name: "tracking", Arity: -3, Flags: setsClient, Run: onConn((*conn).clientTracking),
			Syntax:  "ON | OFF [REDIRECT id] [BCAST] [PREFIX prefix ...] [OPTIN | OPTOUT] [NOLOOP]",
			Summary: "Has the server say when keys that the client has read change.",
		},
		{
			Name: "caching", Arity: 3, Flags: showsClient, Run: onConn((*conn).clientCaching),
			Syntax: "YES | NO", Summary: "Says whether the next command's keys are tracked, under OPTIN or OPTOUT.",
		},
		{
			Name: "getredir", Arity: 2, Flags: showsClient,
			Run:     onConn(func(c *conn, call *command.Call) error { return call.Int(int(c.tracking.redirectID())) }),
			Summary: "Returns the client that gets this one's invalidations: 0 for itself, and -1 for none.",
		},
		{
			Name: "trackinginfo", Arity: 2, Flags: showsClient, Run: onConn((*conn).clientTrackingInfo),
			Summary: "Describes the connection's tracking.",
		},
	}
}

func (opts *trackingOptions) redirectID() int64 {
	if opts == nil {
		return -1
	}
	return opts.redirect
}

func (s *Server) parseTrackingOptions(args []string) (opts trackingOptions, err error) {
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
			if s.clients.find(opts.redirect) == nil {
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
func (opts *trackingOptions) follow(old *trackingOptions) error {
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

func (c *conn) clientTracking(call *command.Call) error {
	opts, err := c.srv.parseTrackingOptions(call.Args[3:])
	if err != nil {
		return err
	}
	switch command.Keyword(call.Args[2]) {
	case "ON":
		if err := opts.follow(c.tracking); err != nil {
			return err
		}
		c.setTracking(&opts)
	case "OFF":
		c.setTracking(nil)
	default:
		return command.ErrSyntax
	}
	return call.OK()
}

func (c *conn) setTracking(opts *trackingOptions) {
	if c.tracking != nil || opts != nil {
		c.tracking, c.caching = opts, false
		c.srv.tracker.set(c, opts)
	}
}

func (c *conn) clientCaching(call *command.Call) error {
	switch answer := command.Keyword(call.Args[2]); {
	case c.tracking == nil:
		return errors.New("ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled")
	case answer == "YES" && !c.tracking.optIn:
		return errors.New("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")
	case answer == "NO" && !c.tracking.optOut:
		return errors.New("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")
	case answer != "YES" && answer != "NO":
		return command.ErrSyntax
	}
	c.caching = true
	return call.OK()
}

func (c *conn) clientTrackingInfo(call *command.Call) error {
	flags, prefixes := []string{"off"}, []string(nil)
	if t := c.tracking; t != nil {
		prefixes = t.prefixes
		flags = chosen([]choice{
			{"on", true}, {"bcast", t.broadcast},
			{"optin", t.optIn}, {"caching-yes", t.optIn && c.caching},
			{"optout", t.optOut}, {"caching-no", t.optOut && c.caching},
			{"noloop", t.noLoop}, {"broken_redirect", c.srv.tracker.redirectIsBroken(c)},
		})
	}
	call.Reply.Map(3)
	call.Reply.Bulk("flags")
	call.Reply.Set(len(flags))
	for _, flag := range flags {
		call.Reply.Bulk(flag)
	}
	call.Reply.Bulk("redirect")
	call.Reply.Int(c.tracking.redirectID())
	call.Reply.Bulk("prefixes")
	return call.Strings(prefixes)
}

// trackReads has the keys that a reading command has read remembered, if the
// client wants that.
func (c *conn) trackReads(call *command.Call) {
	t := c.tracking
	if t.broadcast || t.optIn && !c.caching || t.optOut && c.caching || call.Command.Categories&command.CatScripting != 0 {
		return
	}
	const keyOverhead = 16
	var keys []string
	add := func(key string, _ command.KeyUse) {
		call.Tx.Retain(keyOverhead + len(key))
		keys = append(keys, key)
	}
	// A client files a script's result under the keys that it declared.
	if call.Parent != nil {
		call.Parent.Command.EachKey(call.Parent.Args, add)
	}
	call.Command.EachKey(call.Args, add)
	if keys != nil {
		call.Tx.OnCommit(func(store.Seq) { c.srv.tracker.remember(c, keys) })
	}
}
