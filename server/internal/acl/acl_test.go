package acl_test

import (
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/server/internal/acl"
	"github.com/moonsett/moonsett/server/internal/datacmd"
	"github.com/moonsett/moonsett/txn/command"
)

func newContext(t testing.TB, more ...command.Family) acl.Context {
	t.Helper()
	table, err := command.NewTable(append(datacmd.Families(), more...)...)
	if err != nil {
		t.Fatal(err)
	}
	return acl.Context{Commands: table}
}

func newUser(t testing.TB, ctx acl.Context, rules string) *acl.User {
	t.Helper()
	account, err := acl.NewRegistry("").Set(ctx, "ann", strings.Fields(rules))
	if err != nil {
		t.Fatal(err)
	}
	return account.User()
}

func TestRulesCoverCommandsThatComeLater(t *testing.T) {
	later := &command.Command{Name: "getlater", Arity: 1, Flags: command.ReadOnly}
	before := newContext(t)
	newContext(t, command.Family{Commands: []*command.Command{later}})
	for rules, want := range map[string]acl.Reason{
		"+@all":        acl.Allowed,
		"+@read":       acl.Allowed,
		"+@all -get":   acl.Allowed,
		"+@all -@read": acl.BadCommand,
		"+get +@write": acl.BadCommand,
	} {
		if got := newUser(t, before, rules).Check(later, []string{"getlater"}).Reason; got != want {
			t.Errorf("%s: got reason %d, want %d", rules, got, want)
		}
	}
}

func TestRulesThatCannotMatterAreDropped(t *testing.T) {
	ctx := newContext(t)
	for rules, want := range map[string]string{
		"+get -get +get -get":          "-@all",
		"+@read -get +@read":           "-@all +@read",
		"+@all -object|freq -object":   "+@all -object",
		"+@all -get +get|a +GET|A":     "+@all -get +get|A",
		"+get +getex +get|a -get +set": "-@all +getex -get +set",
	} {
		if got := strings.Join(newUser(t, ctx, rules).Selectors()[0].Commands(), " "); got != want {
			t.Errorf("%s: got %s, want %s", rules, got, want)
		}
	}
}

func TestCheckAllocatesNothing(t *testing.T) {
	ctx := newContext(t)
	set, args := ctx.Commands.Named("set"), []string{"set", "key", "value", "ex", "10"}
	for _, user := range []*acl.User{acl.Initial(""), newUser(t, ctx, "+get (+@write -del %W~k*)")} {
		var verdict acl.Verdict
		if n := testing.AllocsPerRun(10, func() { verdict = user.Check(set, args) }); n != 0 || verdict.Reason != acl.Allowed {
			t.Errorf("%s: %v allocations, and verdict %+v", user, n, verdict)
		}
	}
}

func TestRemovedAccountStaysPowerless(t *testing.T) {
	ctx, users := newContext(t), acl.NewRegistry("")
	rules := []string{"on", "nopass", "+@all", "~*"}
	old, err := users.Set(ctx, "ann", rules)
	if err != nil {
		t.Fatal(err)
	}
	users.Replace([]*acl.User{old.User()}, "")
	get, args := ctx.Commands.Named("get"), []string{"get", "key"}
	if !old.Removed() || old.User().Check(get, args).Reason != acl.BadCommand {
		t.Errorf("the old account is still %s", old.User())
	}
	if users.Authenticate("ann", "").User().Check(get, args).Reason != acl.Allowed {
		t.Error("the new account lacks its rights")
	}
}

func TestReadFile(t *testing.T) {
	const ann = "user ann on nopass ~a resetchannels -@all"
	for text, want := range map[string]string{
		"user ann on nopass ~a":                              ann,
		"\ufeff# Users\r\n\r\n USER\tann  on nopass ~a \r\n": ann,

		"\nann on":               `users.acl:2: a line must start with "user" and a name`,
		"user":                   "users.acl:1: a user needs a name, without spaces or null characters",
		"user ann\nuser ann":     "users.acl:2: Duplicate user 'ann' found",
		"user ann (+get":         "users.acl:1: Unmatched parenthesis in acl selector starting at '(+get'.",
		"user ann %X~a":          `users.acl:1: rule "%X~a": Syntax error`,
		"user ann +get\x00":      `users.acl:1: rule "+get\x00": Unknown command or category name in ACL`,
		"user ann on >pass word": "users.acl:1: rule 3 after the name: Syntax error",
	} {
		t.Chdir(t.TempDir())
		if err := os.WriteFile("users.acl", []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		users, err := acl.ReadFile(newContext(t), "users.acl")
		if err != nil && err.Error() != want || err == nil && (len(users) != 1 || users[0].String() != want) {
			t.Errorf("%q: got %v and error %v, want %s", text, users, err, want)
		}
	}
}

// Whatever SETUSER accepts must come back the same from a file.
func FuzzUserSurvivesItsLine(f *testing.F) {
	for _, seed := range []string{
		"ann,on,>one,~a,%R~b,&c,+@read,-get,+get|a,(+set,~d)", ",on", "ann,(~a) +get)", "ann,+get|a b",
		"ann,%R~*,~a,%W~*", "ann,~,&,(),~\xff\u00a0", "ann,+get,+set,-del,-get,-set",
	} {
		f.Add(seed)
	}
	ctx := newContext(f)
	f.Fuzz(func(t *testing.T, args string) {
		words := strings.Split(args, ",")
		account, err := acl.NewRegistry("").Set(ctx, words[0], words[1:])
		if err != nil {
			return
		}
		line := account.User().String()
		fields := strings.FieldsFunc(line, func(r rune) bool { return r == ' ' })
		users, err := acl.Parse(acl.Context{Commands: ctx.Commands, AllChannels: true}, []config.UserLine{{Words: fields[1:]}})
		if err != nil || users[0].String() != line {
			t.Fatalf("%q came back as %q, with error %v", line, users, err)
		}
	})
}

func TestLogGroupsRecentDenialsAndKeepsTheLatest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log acl.Log
		add := func(objects ...string) {
			for _, object := range objects {
				log.Add(acl.Denial{Reason: acl.BadKey, Object: object}, "", 3)
			}
		}
		add("dropped", "a", "b", "a")
		time.Sleep(2 * time.Minute)
		add("a")
		var got []string
		for _, entry := range log.Latest(10) {
			got = append(got, strings.Repeat(entry.Object, entry.Count))
		}
		if want := []string{"a", "aa", "b"}; !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}
