package command

import (
	"reflect"
	"regexp"
	"slices"
	"strings"
)

// An Argument is a part of a command's syntax, as COMMAND DOCS describes it.
type Argument struct {
	Name string
	Type ArgumentType
	// Token is the keyword that comes first, if any.
	Token string
	// A Multiple argument may be repeated; with its Token, if MultipleToken is set.
	Optional, Multiple, MultipleToken bool
	// KeySpec is the index in Keys of a key's spec.
	KeySpec int
	// Parts are the members of a block, or the alternatives of a choice.
	Parts []Argument
}

// An ArgumentType says what an Argument consists of.
type ArgumentType string

// The types of arguments. Syntax does not tell numbers from other strings.
const (
	KeyArgument    ArgumentType = "key"
	StringArgument ArgumentType = "string"
	TokenArgument  ArgumentType = "pure-token"
	BlockArgument  ArgumentType = "block"
	ChoiceArgument ArgumentType = "oneof"
)

// Arguments reads the command's Syntax. Words with no lower-case letter are
// keywords, and brackets hold what is optional. A bar joins the terms beside it,
// where a term is a value, or a keyword with the values that follow it. Three
// dots repeat what stands in their brackets.
func (c *Command) Arguments() []Argument {
	p := syntaxParser{words: syntaxWord.FindAllString(c.Syntax, -1)}
	arguments, _ := p.sequence()
	if c.Keys != nil {
		c.markKeys(arguments, new(int))
	}
	return arguments
}

var (
	syntaxWord = regexp.MustCompile(`[][]|[^][ ]+`)
	keyWord    = regexp.MustCompile(`^(key\d?|newkey|source|destination)$`)
)

// markKeys pairs the values that are named like keys with the specs, in order.
func (c *Command) markKeys(arguments []Argument, seen *int) {
	for i := range arguments {
		arg := &arguments[i]
		if arg.Type == StringArgument && keyWord.MatchString(arg.Name) {
			arg.Type, arg.KeySpec = KeyArgument, min(*seen, len(c.Keys)-1)
			*seen++
		}
		c.markKeys(arg.Parts, seen)
	}
}

type syntaxParser struct{ words []string }

// take consumes the next word, if it is the given one.
func (p *syntaxParser) take(word string) bool {
	found := len(p.words) > 0 && p.words[0] == word
	if found {
		p.words = p.words[1:]
	}
	return found
}

func (p *syntaxParser) atValue() bool {
	return len(p.words) > 0 && p.words[0] != strings.ToUpper(p.words[0])
}

// sequence reads up to a closing bracket, or the end.
func (p *syntaxParser) sequence() (arguments []Argument, repeated bool) {
	for len(p.words) > 0 && !p.take("]") {
		if p.take("...") {
			repeated = true
		} else {
			arguments = appendArgument(arguments, p.choice())
		}
	}
	return arguments, repeated
}

func (p *syntaxParser) choice() Argument {
	terms := []Argument{p.term(true)}
	for p.take("|") && len(p.words) > 0 {
		// In "BEFORE | AFTER pivot" the value follows either keyword, but not in
		// "NX | IFEQ value | IFNE value".
		bare := !slices.ContainsFunc(terms, func(term Argument) bool { return term.Type != TokenArgument })
		terms = append(terms, p.term(!bare || len(p.words) > 2 && p.words[2] == "|"))
	}
	return join(ChoiceArgument, terms)
}

func (p *syntaxParser) term(withValues bool) Argument {
	if p.take("[") {
		parts, repeated := p.sequence()
		group := join(BlockArgument, parts)
		group.Optional, group.Multiple = true, group.Multiple || repeated
		return group
	}
	isValue, word := p.atValue(), p.words[0]
	p.words = p.words[1:]
	if isValue {
		return Argument{Name: word, Type: StringArgument}
	}
	parts := []Argument{{Name: strings.ToLower(word), Type: TokenArgument, Token: word}}
	for withValues && p.atValue() {
		parts = append(parts, p.term(false))
	}
	return join(BlockArgument, parts)
}

// appendArgument turns "field value [field value ...]" into one argument.
func appendArgument(arguments []Argument, next Argument) []Argument {
	if next.Optional && next.Multiple {
		once := next
		once.Optional, once.Multiple = false, false
		for start := range arguments {
			if reflect.DeepEqual(join(BlockArgument, arguments[start:]), once) {
				once.Multiple, once.MultipleToken = true, once.Token != ""
				return append(arguments[:start], once)
			}
		}
	}
	return append(arguments, next)
}

// join makes one argument of several. The keyword that opens a block becomes the
// token of the rest.
func join(kind ArgumentType, parts []Argument) Argument {
	if len(parts) == 1 {
		return parts[0]
	}
	if kind == BlockArgument && len(parts) > 1 && parts[0].Type == TokenArgument && !parts[0].Optional {
		if rest := join(kind, parts[1:]); rest.Token == "" && !rest.Optional {
			rest.Token = parts[0].Token
			return rest
		}
	}
	names := make([]string, len(parts))
	for i, part := range parts {
		names[i] = part.Name
	}
	return Argument{Name: strings.Join(names, "_"), Type: kind, Parts: slices.Clone(parts)}
}
