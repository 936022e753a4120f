package lua51

import (
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51/pattern"
)

// A search applies a pattern to a subject.
type search struct {
	L          *lua.LState
	matcher    *pattern.Matcher
	subject    string
	anchored   bool
	start, end int // of the last match
}

func newSearch(L *lua.LState, subject, source string, anchored bool) search {
	vm := vmOf(L)
	matcher := vm.matcher
	vm.matcher = nil
	if matcher == nil {
		matcher = pattern.New(vm.poll)
	}
	matcher.Reset(subject, source)
	return search{L: L, matcher: matcher, subject: subject, anchored: anchored}
}

// argumentSearch is the search that a function's first two arguments ask for.
func argumentSearch(L *lua.LState) search {
	subject := CheckString(L, 1)
	source, anchored := strings.CutPrefix(CheckString(L, 2), "^")
	return newSearch(L, subject, source, anchored)
}

// close leaves the matcher for the next search.
func (s *search) close() {
	s.matcher.Reset("", "")
	vmOf(s.L).matcher = s.matcher
}

// find looks for the first match at or after an offset.
func (s *search) find(from int) bool {
	for s.start = from; s.start <= len(s.subject); s.start++ {
		var err error
		if s.end, err = s.matcher.Match(s.start); err != nil {
			Errorf(s.L, "%s", err)
		}
		if s.end >= 0 || s.anchored {
			return s.end >= 0
		}
	}
	return false
}

// after returns where to look for the next match.
func (s *search) after() int { return max(s.end, s.start+1) }

// capture returns a capture. Without any, the whole match stands for the first.
func (s *search) capture(i int) lua.LValue {
	if i == 0 && s.matcher.Count() == 0 {
		return substring(s.L, s.subject, s.start, s.end)
	}
	c, err := s.matcher.Capture(i)
	if err != nil {
		Errorf(s.L, "%s", err)
	}
	if c.Position {
		return lua.LNumber(c.Start + 1)
	}
	return substring(s.L, s.subject, c.Start, c.End)
}

// pushCaptures pushes all captures, and no fewer than least.
func (s *search) pushCaptures(least int) int {
	count := max(s.matcher.Count(), least)
	for i := range count {
		s.L.Push(s.capture(i))
	}
	return count
}

// startOffset is where the third argument says to begin.
func startOffset(L *lua.LState, subject string) int {
	return min(max(absolute(optional(L, 3, CheckInt, 1), subject)-1, 0), len(subject))
}

func stringFind(L *lua.LState) int {
	subject, text := CheckString(L, 1), CheckString(L, 2)
	from := startOffset(L, subject)
	if lua.LVAsBool(L.Get(4)) || !strings.ContainsAny(cString(text), "^$*+?.([%-") {
		i := pattern.Index(subject[from:], text, vmOf(L).poll)
		if i < 0 {
			return push(L, lua.LNil)
		}
		return push(L, lua.LNumber(from+i+1), lua.LNumber(from+i+len(text)))
	}
	s := argumentSearch(L)
	defer s.close()
	if !s.find(from) {
		return push(L, lua.LNil)
	}
	return push(L, lua.LNumber(s.start+1), lua.LNumber(s.end)) + s.pushCaptures(0)
}

func stringMatch(L *lua.LState) int {
	s := argumentSearch(L)
	defer s.close()
	if !s.find(startOffset(L, s.subject)) {
		return push(L, lua.LNil)
	}
	return s.pushCaptures(1)
}

func stringGMatch(L *lua.LState) int {
	subject, source := CheckString(L, 1), CheckString(L, 2)
	Charge(L, 2*functionSize+2*upvalueSize)
	from := 0
	step := func(L *lua.LState) int {
		s := newSearch(L, subject, source, false)
		defer s.close()
		if !s.find(from) {
			return 0
		}
		from = s.after()
		return s.pushCaptures(1)
	}
	return push(L, L.NewClosure(step, L.Get(1), L.Get(2))) // upvalues, for a heap walk to find
}

func stringGSub(L *lua.LState) int {
	s := argumentSearch(L)
	defer s.close()
	most := optional(L, 4, checkInt32, len(s.subject)+1)
	template, isTemplate := ToString(L.Get(3))
	if kind := L.Get(3).Type(); !isTemplate && kind != lua.LTTable && kind != lua.LTFunction {
		ArgError(L, 3, "string/function/table expected")
	}
	if s.anchored {
		most = min(most, 1)
	}
	b := buffer{L: L}
	count, copied := 0, 0
	for from := 0; count < most && s.find(from); from, copied = s.after(), s.end {
		count++
		b.write(s.subject[copied:s.start])
		if isTemplate {
			s.expand(&b, template)
		} else {
			s.replace(&b, L.Get(3))
		}
	}
	b.write(s.subject[copied:])
	return push(L, b.result(), lua.LNumber(count))
}

// expand writes a template, with captures in place of %1 and its like.
func (s *search) expand(b *buffer, template string) {
	for {
		plain, rest, found := strings.Cut(template, "%")
		b.write(plain)
		if !found {
			return
		}
		if rest == "" {
			rest = "\x00" // Lua reads the end of its C string
		}
		switch c := rest[0]; {
		case c == '0':
			b.write(s.subject[s.start:s.end])
		case '1' <= c && c <= '9':
			text, _ := ToString(s.capture(int(c - '1')))
			b.write(text)
		default:
			b.write(rest[:1])
		}
		template = rest[1:]
	}
}

// replace writes what a table or a function gives for the match.
func (s *search) replace(b *buffer, replacer lua.LValue) {
	var value lua.LValue
	b.during(func() {
		if replacer.Type() == lua.LTTable {
			value = index(s.L, replacer, s.capture(0))
			return
		}
		s.L.Push(replacer)
		call(s.L, s.pushCaptures(1), 1)
		value = s.L.Get(-1)
		s.L.Pop(1)
	})
	text, ok := ToString(value)
	switch {
	case lua.LVIsFalse(value):
		text = s.subject[s.start:s.end]
	case !ok:
		Errorf(s.L, "invalid replacement value (a %s)", value.Type())
	}
	b.write(text)
}
