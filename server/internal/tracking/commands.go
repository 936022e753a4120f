package tracking

import (
	"errors"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn/command"
)

// A Session is one client's part, and belongs to its goroutine. The zero value tracks nothing.
type Session struct {
	options *Options
	caching bool // CLIENT CACHING applies to the present request
}

// Options returns nil unless the client tracks.
func (s *Session) Options() *Options { return s.options }

// EndCaching ends the effect of a CLIENT CACHING.
func (s *Session) EndCaching() { s.caching = false }

// Commands returns some subcommands of CLIENT.
func (t *Tracker) Commands() []*command.Command {
	const flags = command.Always | command.NoScript
	return []*command.Command{
		{
			Name: "tracking", Arity: -3, Flags: flags | command.Irreversible, Run: command.On(t.track),
			Syntax:  "ON | OFF [REDIRECT id] [BCAST] [PREFIX prefix ...] [OPTIN | OPTOUT] [NOLOOP]",
			Summary: "Has the server say when keys that the client has read change.",
		},
		{
			Name: "caching", Arity: 3, Flags: flags, Run: command.On(caching),
			Syntax: "YES | NO", Summary: "Says whether the next command's keys are tracked, under OPTIN or OPTOUT.",
		},
		{
			Name: "getredir", Arity: 2, Flags: flags, Run: command.On(getRedirect),
			Summary: "Returns the client that gets this one's invalidations: 0 for itself, and -1 for none.",
		},
		{
			Name: "trackinginfo", Arity: 2, Flags: flags, Run: command.On(t.describe),
			Summary: "Describes the connection's tracking.",
		},
	}
}

func (t *Tracker) track(c Client, call *command.Call) error {
	opts, err := t.parseOptions(call.Args[3:])
	if err != nil {
		return err
	}
	switch command.Keyword(call.Args[2]) {
	case "ON":
		if err := opts.follow(c.Tracking().options); err != nil {
			return err
		}
		*c.Tracking() = Session{options: &opts}
		t.set(c, &opts)
	case "OFF":
		t.Remove(c)
	default:
		return command.ErrSyntax
	}
	return call.OK()
}

// Remove ends a client's tracking, if it tracks.
func (t *Tracker) Remove(c Client) {
	if s := c.Tracking(); s.options != nil {
		*s = Session{}
		t.set(c, nil)
	}
}

func caching(c Client, call *command.Call) error {
	s := c.Tracking()
	switch answer := command.Keyword(call.Args[2]); {
	case s.options == nil:
		return errors.New("ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled")
	case answer == "YES" && !s.options.optIn:
		return errors.New("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")
	case answer == "NO" && !s.options.optOut:
		return errors.New("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")
	case answer != "YES" && answer != "NO":
		return command.ErrSyntax
	}
	s.caching = true
	return call.OK()
}

func getRedirect(c Client, call *command.Call) error {
	return call.Int(int(c.Tracking().options.Redirect()))
}

func (t *Tracker) describe(c Client, call *command.Call) error {
	s := c.Tracking()
	flags, prefixes := command.FlagList{"off"}, []string(nil)
	if opts := s.options; opts != nil {
		flags, prefixes = command.FlagList{"on"}, opts.prefixes
		flags.Add("bcast", opts.broadcast)
		flags.Add("optin", opts.optIn)
		flags.Add("caching-yes", opts.optIn && s.caching)
		flags.Add("optout", opts.optOut)
		flags.Add("caching-no", opts.optOut && s.caching)
		flags.Add("noloop", opts.noLoop)
		flags.Add("broken_redirect", t.RedirectIsBroken(c))
	}
	call.Reply.Map(3)
	call.Reply.Bulk("flags")
	call.Reply.Set(len(flags))
	for _, flag := range flags {
		call.Reply.Bulk(flag)
	}
	call.Reply.Bulk("redirect")
	call.Reply.Int(s.options.Redirect())
	call.Reply.Bulk("prefixes")
	return call.Strings(prefixes)
}

// NoteRead has the keys of a reading command remembered at its commit, if the client wants that.
func (t *Tracker) NoteRead(c Client, call *command.Call) {
	s := c.Tracking()
	opts := s.options
	if opts == nil || opts.broadcast || opts.optIn && !s.caching || opts.optOut && s.caching {
		return
	}
	if call.Command.Categories&command.CatScripting != 0 {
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
		call.Tx.OnCommit(func(store.Seq) { t.remember(c, keys) })
	}
}
