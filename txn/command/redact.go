package command

import "slices"

// Redacted stands in the place of a secret.
const Redacted = "(redacted)"

// RedactedArgs returns the call's arguments as others may see them.
func (c *Call) RedactedArgs() []string {
	if c.Command.Redact == nil {
		return c.Args
	}
	args := slices.Clone(c.Args)
	c.Command.Redact(args)
	return args
}

// RedactFrom makes a Command.Redact that hides all arguments from one on.
func RedactFrom(first int) func([]string) {
	return func(args []string) {
		for i := first; i < len(args); i++ {
			args[i] = Redacted
		}
	}
}
