package command_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/moonsett/moonsett/test/testbed"
)

// commandDifferences are the ways in which COMMAND differs from Redis on purpose:
// what a command has more (+) or less (-).
var commandDifferences = map[string]string{
	"client|setinfo":    notInRedis,
	"cluster|recover":   notInRedis,
	"delex":             notInRedis,
	"delifeq":           notInRedis,
	"plugin":            notInRedis,
	"plugin|help":       notInRedis,
	"plugin|list":       notInRedis,
	"plugin|load":       notInRedis,
	"plugin|unload":     notInRedis,
	"script|stats":      notInRedis,
	"cluster|myshardid": notInRedis,
	"waitaof":           notInRedis,

	"multi":         "+arity=-1 -arity=1", // ATOMIC
	"script|kill":   "+arity=-2 -arity=2", // FORCE
	"function|kill": "+arity=-2 -arity=2", // FORCE
	"cluster|reset": "+no_multi",          // it waits for the server to take a new role
	"migrate": "+keys=0,0,0 +search0=unknown(),unknown() -keys=3,3,1 -search0=index(index 3),range(lastkey 0 keystep 1 limit 0) " +
		"-use1=RW,access,delete,incomplete -search1=keyword(keyword KEYS startfrom -2),range(lastkey -1 keystep 1 limit 0)",
	"command|help": "-@connection", // HELP has the categories of its family
}

const notInRedis = "not in Redis 7.0"

func TestCommandTableAgreesWithRedis(t *testing.T) {
	t.Parallel()
	theirs := commandTraits(testbed.Dial(t, testbed.StartRedis(t)).Do("COMMAND"))
	ours := commandTraits(testbed.Start(t).Dial().Do("COMMAND"))
	for _, name := range slices.Sorted(maps.Keys(ours)) {
		got := notInRedis
		if theirs[name] != nil {
			got = strings.Join(append(onlyIn(ours[name], theirs[name], "+"), onlyIn(theirs[name], ours[name], "-")...), " ")
		}
		if family, _, _ := strings.Cut(name, "|"); family == "sentinel" || family == "moonsett" {
			continue // Redis has the first only as a sentinel
		}
		if want := commandDifferences[name]; got != want {
			t.Errorf("%s differs from Redis by %q, want %q", name, got, want)
		}
	}
	for name := range commandDifferences {
		if ours[name] == nil {
			t.Errorf("%s is listed as differing, but is not a command", name)
		}
	}
}

// commandTraits turns the reply to COMMAND into a list of words for each command
// and subcommand.
func commandTraits(reply testbed.Reply) map[string][]string {
	all := map[string][]string{}
	for _, info := range reply.Items {
		f := info.Items
		traits := []string{"arity=" + f[1].Text, fmt.Sprintf("keys=%s,%s,%s", f[3].Text, f[4].Text, f[5].Text)}
		for i, spec := range f[8].Items {
			fields := spec.Items[len(spec.Items)-6:] // without Redis's notes
			traits = append(traits,
				fmt.Sprintf("use%d=%s", i, strings.Join(fields[1].Strings(), ",")),
				fmt.Sprintf("search%d=%s,%s", i, describeSearch(fields[3]), describeSearch(fields[5])))
		}
		// This flag is about a way of loading that Moonsett does not have.
		flags := slices.DeleteFunc(f[2].Strings(), func(flag string) bool { return flag == "no_async_loading" })
		all[f[0].Text] = slices.Concat(traits, flags, f[6].Strings())
		maps.Copy(all, commandTraits(f[9]))
	}
	return all
}

func describeSearch(search testbed.Reply) string {
	return search.Items[1].Text + "(" + strings.Join(search.Items[3].Strings(), " ") + ")"
}

func onlyIn(these, others []string, mark string) (marked []string) {
	for _, trait := range these {
		if !slices.Contains(others, trait) {
			marked = append(marked, mark+trait)
		}
	}
	return marked
}

func TestGoRedisReadsTheCommandTable(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	count := len(srv.Dial().Do("COMMAND", "LIST").Items)
	for _, protocol := range []int{2, 3} {
		client := redis.NewClient(&redis.Options{Addr: srv.Addr, Protocol: protocol})
		commands, err := client.Command(t.Context()).Result()
		if closeErr := client.Close(); err != nil || closeErr != nil {
			t.Fatal(err, closeErr)
		}
		if mget := commands["mget"]; len(commands) != count || !mget.ReadOnly || mget.FirstKeyPos != 1 || mget.LastKeyPos != -1 {
			t.Errorf("RESP%d: got %d of %d commands, and %+v", protocol, len(commands), count, mget)
		}
	}
}

func TestCommandCountLeavesOutSubcommands(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t).Dial()
	c.Expect(fmt.Sprint(":", len(c.Do("COMMAND").Items)), "COMMAND", "COUNT")
}

func TestRedisCLIShowsHelpFromCommandDocs(t *testing.T) {
	t.Parallel()
	host, port, _ := strings.Cut(testbed.Start(t).Addr, ":")
	for topic, want := range map[string]string{
		"lmpop":      "numkeys key [key ...] LEFT|RIGHT [COUNT count]",
		"config set": "directive value [directive value ...]",
		"@generic":   "source destination [DB index] [REPLACE]",
	} {
		args := append([]string{testbed.Require(t, "redis-cli"), "-h", host, "-p", port, "help"}, strings.Fields(topic)...)
		cli, err := testbed.Spawn(t.TempDir(), args...)
		if err != nil {
			t.Fatal(err)
		}
		if status, err := cli.Wait(); err != nil || status != 0 || !strings.Contains(cli.Log(), want) {
			t.Errorf("help %s: status %d, error %v; want %q in:\n%s", topic, status, err, want, cli.Log())
		}
	}
}
