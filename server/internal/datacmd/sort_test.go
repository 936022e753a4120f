package datacmd_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server/internal/datacmd"
	"github.com/moonsett/moonsett/test/testbed"
	"github.com/moonsett/moonsett/txn/command"
)

func TestStoredSortOfEqualWeightsIsInOrderAndLasts(t *testing.T) {
	t.Parallel()
	server := testbed.Start(t)
	members := fillBoth(server.Dial(), 300)
	slices.Sort(members)
	server.Dial().Expect(":300", "SORT", "s", "BY", "none*", "ALPHA", "STORE", "l")
	server.Restart()
	if got := server.Dial().Do("LRANGE", "l", "0", "-1"); !slices.Equal(got.Strings(), members) {
		t.Errorf("the list holds %.200s", got)
	}
}

// Rights are checked on the keys that are found, so these must be the ones written.
func TestDestinationIsFoundWhateverItIsCalled(t *testing.T) {
	t.Parallel()
	table, err := command.NewTable(datacmd.Families()...)
	if err != nil {
		t.Fatal(err)
	}
	for call, want := range map[string]string{
		"SORT k":                                          "k",
		"SORT k STORE":                                    "k",
		"SORT k BY store GET store ALPHA":                 "k",
		"SORT k LIMIT 0 1 STORE get STORE d":              "k d",
		"SORT k STORE store DESC":                         "k store",
		"GEORADIUS k 0 0 1 m STORE a STOREDIST d":         "k d",
		"GEORADIUSBYMEMBER k store 1 m ASC":               "k",
		"GEORADIUSBYMEMBER k a 1 m STORE storedist COUNT": "k storedist",
	} {
		var keys []string
		args := strings.Fields(call)
		table.Named(args[0]).EachKey(args, func(key string, _ command.KeyUse) { keys = append(keys, key) })
		if got := strings.Join(keys, " "); got != want {
			t.Errorf("%s has the keys %q, not %q", call, got, want)
		}
	}
}
