package command_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/txn/command"
)

func TestSyntaxBecomesArguments(t *testing.T) {
	for syntax, want := range map[string]string{
		"":                                       "",
		"key [key ...] timeout":                  "key#0+ timeout",
		"destination numkeys [key ...]":          "destination#0 numkeys key#1+?",
		"field value [field value ...]":          "block(field value)+",
		"[count [WITHSCORES]]":                   "block(count WITHSCORES:?)?",
		"[LIMIT offset count]":                   "LIMIT:block(offset count)?",
		"BEFORE | AFTER pivot":                   "oneof(BEFORE: AFTER:) pivot",
		"LEFT | RIGHT LEFT | RIGHT":              "oneof(LEFT: RIGHT:) oneof(LEFT: RIGHT:)",
		"[NX | IFEQ value | IFNE value]":         "oneof(NX: IFEQ:value IFNE:value)?",
		"[EX seconds | KEEPTTL]":                 "oneof(EX:seconds KEEPTTL:)?",
		"[AGGREGATE SUM | MIN]":                  "AGGREGATE:oneof(SUM: MIN:)?",
		"[GET pattern [GET pattern ...]]":        "GET:pattern++?",
		"[MAXLEN | MINID [= | ~] limit] * | id":  "block(oneof(MAXLEN: MINID:) oneof(=: ~:)? limit)? oneof(*: id)",
		"[FILTERBY MODULE name | ACLCAT family]": "FILTERBY:oneof(MODULE:name ACLCAT:family)?",
		"a [b | ":                                "a b?",
	} {
		cmd := command.Command{Syntax: syntax, Keys: make([]command.KeySpec, 2)}
		if got := sketchArguments(cmd.Arguments()); got != want {
			t.Errorf("%q\n got %s\nwant %s", syntax, got, want)
		}
	}
}

// sketchArguments writes TOKEN:name, then + for each kind of repetition, and ? if
// the argument is optional.
func sketchArguments(arguments []command.Argument) string {
	var sketches []string
	for _, arg := range arguments {
		sketch := map[command.ArgumentType]string{
			command.StringArgument: arg.Name,
			command.KeyArgument:    fmt.Sprintf("%s#%d", arg.Name, arg.KeySpec),
		}[arg.Type]
		if arg.Parts != nil {
			sketch = fmt.Sprintf("%s(%s)", arg.Type, sketchArguments(arg.Parts))
		}
		if arg.Token != "" {
			sketch = arg.Token + ":" + sketch
		}
		for i, set := range []bool{arg.Multiple, arg.MultipleToken, arg.Optional} {
			if set {
				sketch += "++?"[i : i+1]
			}
		}
		sketches = append(sketches, sketch)
	}
	return strings.Join(sketches, " ")
}
