package command

import (
	"errors"
	"slices"
	"strings"
)

// Rename makes clients call a command by another name, or with "" by none. ACL rules
// keep the original. It must come before the table is in use.
//
// A new name is a secret, so no error repeats either name: they may be swapped.
func (t *Table) Rename(from, to string) error {
	cmd := t.called(from)
	switch {
	case cmd == nil || strings.Contains(cmd.Name, "|"):
		return errors.New("there is no such command")
	case t.called(to) != nil && t.called(to) != cmd:
		return errors.New("another command has the new name")
	}
	if t.renamed == nil {
		t.renamed = map[*Command]string{}
	}
	t.renamed[cmd] = to
	t.usual.remove(cmd)
	for _, each := range append([]*Command{cmd}, cmd.Subcommands...) {
		each.keepName(cmd.Name)
	}
	return nil
}

// keepName makes a command show its original name to replicas, monitors and the
// slow log, whatever it was called by.
func (c *Command) keepName(name string) {
	// A replica could not replay a script that calls it.
	c.Flags |= Nondeterministic
	run, redact := c.Run, c.Redact
	if run != nil {
		c.Run = func(call *Call) error {
			// The caller may look its own arguments up again.
			call.Args = slices.Concat([]string{name}, call.Args[1:])
			return run(call)
		}
	}
	c.Redact = func(args []string) {
		args[0] = name
		if redact != nil {
			redact(args)
		}
	}
}

// called returns the command that clients know by a name, or nil.
func (t *Table) called(name string) *Command {
	if cmd := t.usual.find(name); cmd != nil {
		return cmd
	}
	cmd := t.Named(name)
	if _, renamed := t.renamed[cmd]; cmd != nil && !renamed {
		return cmd
	}
	for cmd, given := range t.renamed {
		if given != "" && strings.EqualFold(given, name) {
			return cmd
		}
	}
	return nil
}

func (t *Table) disabled(cmd *Command) bool {
	given, renamed := t.renamed[cmd]
	return renamed && given == ""
}
