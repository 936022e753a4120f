package command

func sortCommands() []*Command { return nil }
