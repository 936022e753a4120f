package command

import (
	"slices"
	"strings"
)

// A spellings finds commands by their names in all upper or all lower case, as nearly every client
// sends them. That is quicker than to fold the name and ask a map.
type spellings [1024][]spelling

type spelling struct {
	name    string
	command *Command
}

func (s *spellings) bucket(name string) *[]spelling {
	n := len(name)
	if n == 0 {
		return &s[0]
	}
	return &s[(((n*31+int(name[0]))*31+int(name[n/2]))*31+int(name[n-1]))%len(s)]
}

func (s *spellings) add(cmd *Command) {
	for _, name := range []string{strings.ToUpper(cmd.Name), cmd.Name} {
		bucket := s.bucket(name)
		*bucket = append(*bucket, spelling{name, cmd})
	}
}

func (s *spellings) remove(cmd *Command) {
	for i := range s {
		s[i] = slices.DeleteFunc(s[i], func(sp spelling) bool { return sp.command == cmd })
	}
}

// find returns nil for any other spelling.
func (s *spellings) find(name string) *Command {
	for _, sp := range *s.bucket(name) {
		if sp.name == name {
			return sp.command
		}
	}
	return nil
}
