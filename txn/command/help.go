package command

import "strings"

// Usage returns the command's name and syntax, as in "SCRIPT LOAD script".
func (c *Command) Usage() string {
	return strings.TrimSpace(strings.ToUpper(strings.ReplaceAll(c.Name, "|", " ")) + " " + c.Syntax)
}

func helpCommand(parent *Command) *Command {
	return &Command{
		Name: "help", Arity: 2, Flags: Always,
		Summary: "Lists the subcommands.",
		Run: func(c *Call) error {
			name := strings.ToUpper(parent.Name)
			c.Reply.Array(1 + 2*len(parent.Subcommands))
			c.Reply.Status(name + " <subcommand> [<arg> [value] [opt] ...]. Subcommands are:")
			for _, sub := range parent.Subcommands {
				c.Reply.Status(strings.TrimPrefix(sub.Usage(), name+" "))
				c.Reply.Status("    " + sub.Summary)
			}
			return nil
		},
	}
}
