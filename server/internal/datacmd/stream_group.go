package datacmd

import (
	"errors"
	"fmt"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

const createConsumerEvent = "xgroup-createconsumer"

func xgroupCommand() *command.Command {
	key := func(use command.KeyUse) []command.KeySpec { return []command.KeySpec{command.Key(2, command.RW|use)} }
	return &command.Command{
		Name: "xgroup", Arity: -2, Summary: "Manages the consumer groups of a stream.",
		Subcommands: []*command.Command{
			{
				Name: "create", Arity: -5, Flags: growingWrite, Event: "xgroup-create", Keys: key(command.Insert), Run: xgroupCreate,
				Syntax: "key group id | $ [MKSTREAM] [ENTRIESREAD count]", Summary: "Creates a group that reads on from an ID.",
			},
			{
				Name: "setid", Arity: -5, Flags: command.Write, Event: "xgroup-setid", Keys: key(command.Update), Run: xgroupSetID,
				Syntax: "key group id | $ [ENTRIESREAD count]", Summary: "Makes a group read on from an ID.",
			},
			{
				Name: "destroy", Arity: 4, Flags: command.Write, Event: "xgroup-destroy", Keys: key(command.Delete), Run: xgroupDestroy,
				Syntax: "key group", Summary: "Deletes a group, with its consumers.",
			},
			{
				Name: "createconsumer", Arity: 5, Flags: growingWrite | command.Nondeterministic, Event: createConsumerEvent,
				Keys:   key(command.Insert),
				Run:    xgroupCreateConsumer,
				Syntax: "key group consumer", Summary: "Adds a consumer to a group.",
			},
			{
				Name: "delconsumer", Arity: 5, Flags: command.Write, Event: "xgroup-delconsumer",
				Keys: key(command.Delete), Run: xgroupDelConsumer,
				Syntax: "key group consumer", Summary: "Deletes a consumer, and counts the pending entries that went with it.",
			},
		},
	}
}

var errNoStream = errors.New("ERR The XGROUP subcommand requires the key to exist. " +
	"Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically.")

// subcommandStream opens the stream that a subcommand names, which must exist.
func subcommandStream(c *command.Call, missing error) (*keyspace.Stream, error) {
	s, err := c.DB().Stream(c.Args[2])
	if err == nil && !s.Exists() {
		err = missing
	}
	return &s, err
}

// subcommandGroup opens the stream and the group that a subcommand names, which must both exist.
func subcommandGroup(c *command.Call, missing error) (*keyspace.Stream, *keyspace.ConsumerGroup, error) {
	s, err := subcommandStream(c, missing)
	g := s.Group(c.Args[3])
	if err == nil && g == nil {
		err = fmt.Errorf("NOGROUP No such consumer group '%s' for key name '%s'", c.Args[3], c.Args[2])
	}
	return s, g, err
}

// parseGroupOptions parses what follows the ID in CREATE and SETID.
func parseGroupOptions(c *command.Call) (entriesRead int64, mkStream bool, err error) {
	entriesRead = keyspace.UnknownEntriesRead
	for args := c.Args[5:]; len(args) > 0 && err == nil; args = args[1:] {
		switch option := command.Keyword(args[0]); {
		case option == "MKSTREAM" && command.Keyword(c.Args[1]) == "CREATE":
			mkStream = true
		case option == "ENTRIESREAD" && len(args) > 1:
			args = args[1:]
			if entriesRead, err = command.ParseInt(args[0]); err == nil && entriesRead < keyspace.UnknownEntriesRead {
				err = errors.New("ERR value for ENTRIESREAD must be positive or -1")
			}
		default:
			err = c.SubcommandError()
		}
	}
	return entriesRead, mkStream, err
}

func xgroupCreate(c *command.Call) error {
	entriesRead, mkStream, err := parseGroupOptions(c)
	if err != nil {
		return err
	}
	s, err := c.DB().Stream(c.Args[2])
	switch {
	case err != nil:
		return err
	case !s.Exists() && !mkStream:
		return errNoStream
	case len(c.Args) > 8:
		return c.SubcommandError()
	}
	id := s.History().LastID
	if c.Args[4] != "$" {
		if id, err = parseID(c.Args[4]); err != nil {
			return err
		}
	}
	if s.Group(c.Args[3]) != nil {
		return errors.New("BUSYGROUP Consumer Group name already exists")
	}
	s.Create()
	s.CreateGroup(c.Args[3], keyspace.GroupProgress{LastID: id, EntriesRead: entriesRead})
	return c.OK()
}

func xgroupSetID(c *command.Call) error {
	entriesRead, _, err := parseGroupOptions(c)
	if err != nil {
		return err
	}
	s, g, err := subcommandGroup(c, errNoStream)
	if err != nil {
		return err
	}
	if len(c.Args) > 7 {
		return c.SubcommandError()
	}
	id := s.History().LastID
	if c.Args[4] != "$" {
		if id, err = parseIDOrEdge(c.Args[4], 0); err != nil {
			return err
		}
	}
	s.SetProgress(g, keyspace.GroupProgress{LastID: id, EntriesRead: entriesRead})
	return c.OK()
}

func xgroupDestroy(c *command.Call) error {
	s, err := subcommandStream(c, errNoStream)
	if err != nil {
		return err
	}
	g := s.Group(c.Args[3])
	if g != nil {
		s.DeleteGroup(g)
	}
	return c.Flag(g != nil)
}

func xgroupCreateConsumer(c *command.Call) error {
	s, g, err := subcommandGroup(c, errNoStream)
	if err != nil {
		return err
	}
	missing := g.Consumer(c.Args[4]) == nil
	if missing {
		s.CreateConsumer(g, c.Args[4])
	}
	return c.Flag(missing)
}

func xgroupDelConsumer(c *command.Call) error {
	s, g, err := subcommandGroup(c, errNoStream)
	if err != nil {
		return err
	}
	consumer := g.Consumer(c.Args[4])
	if consumer == nil {
		return c.Int(0)
	}
	pending := consumer.Pending.Len()
	s.DeleteConsumer(consumer)
	return c.Int(pending)
}
