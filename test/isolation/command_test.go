package isolation

import (
	"crypto/sha1"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A command is one as the model reads it. It differs from what is sent in two ways: a
// version number stands for a source or its SHA-1, and there is no count of keys.
type command struct {
	words []string
	body  []command // what a script runs, or what an EXEC has queued
}

func cmd(format string, args ...any) command {
	return command{words: strings.Fields(fmt.Sprintf(format, args...))}
}

func (c command) with(body ...command) command { return command{c.words, body} }

func (c command) verb() string { return c.words[0] }

func (c command) number(i int) int64 {
	n, _ := strconv.ParseInt(c.words[i], 10, 64) // the test wrote it
	return n
}

// keys returns those that c declares.
func (c command) keys() []string {
	return slices.DeleteFunc(slices.Clone(c.words), func(word string) bool { return !slices.Contains(keys[:], word) })
}

func (c command) String() string {
	text := strings.Join(c.words, " ")
	if c.body != nil {
		lines := make([]string, len(c.body))
		for i, line := range c.body {
			lines[i] = line.String()
		}
		text += " (" + strings.Join(lines, "; ") + ")"
	}
	return text
}

// Scripts and functions run the commands in their arguments, and answer their own version
// and each reply. SPIN does not ask for the time, since that ties a script to its moment.
const (
	interpreter = `local function run(keys, lines)
	local replies = {%s}
	for i, line in ipairs(lines) do
		local words = {}
		for word in string.gmatch(line, '[^ ]+') do words[#words + 1] = word end
		if words[1] == 'SPIN' then
			local sum = 0
			for turn = 1, tonumber(words[2]) do sum = sum + turn end
			replies[i + 1] = 0
		else
			replies[i + 1] = redis.pcall(unpack(words))
		end
	end
	return replies
end
`
	scriptSource  = interpreter + "return run(KEYS, ARGV)"
	librarySource = "#!lua name=library\n" + interpreter + "redis.register_function('run', run)"
	pluginSource  = `#!lua name=plugin
redis.register_command{name='PLUGIN.SWAP', arity=3, first_key=1, flags={'write'},
	callback=function(keys, args) return {%s, redis.call('SET', keys[1], args[1], 'GET')} end}`
)

func script(version string) string { return fmt.Sprintf(scriptSource, version) }

func sha(version string) string { return fmt.Sprintf("%x", sha1.Sum([]byte(script(version)))) }

// request returns what is sent.
func (c command) request() []string {
	last := c.words[len(c.words)-1]
	switch c.verb() {
	case "EVAL":
		return c.call(script(c.words[1]))
	case "EVALSHA":
		return c.call(sha(c.words[1]))
	case "FCALL":
		return c.call("run")
	case "FUNCTION":
		return c.endingIn(fmt.Sprintf(librarySource, last))
	case "PLUGIN":
		return c.endingIn(fmt.Sprintf(pluginSource, last))
	case "SCRIPT":
		switch c.words[1] {
		case "LOAD":
			return c.endingIn(script(last))
		case "EXISTS":
			return []string{"SCRIPT", "EXISTS", sha(c.words[2]), sha(last)}
		}
	}
	return c.words
}

func (c command) endingIn(word string) []string {
	return append(slices.Clone(c.words[:len(c.words)-1]), word)
}

func (c command) call(what string) []string {
	args := append([]string{c.verb(), what, strconv.Itoa(len(c.keys()))}, c.keys()...)
	for _, line := range c.body {
		args = append(args, line.String())
	}
	return args
}
