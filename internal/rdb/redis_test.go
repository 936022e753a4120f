package rdb_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/internal/testbed"
)

// libraries are sorted. Redis compresses the second.
var libraries = []string{
	"#!lua name=a\nredis.register_function('one', function() return 1 end)",
	"#!lua name=b\nredis.register_function('two', function() return 2 end)" + strings.Repeat("\n-- padding", 9000),
}

func TestFunctionsGoToRedisAndBack(t *testing.T) {
	c := testbed.Dial(t, testbed.StartRedis(t))
	if got, want := rdb.DumpFunctions(nil), c.Do("FUNCTION", "DUMP").Text; got != want {
		t.Errorf("no libraries: got %q, want %q", got, want)
	}
	c.Expect("+OK", "FUNCTION", "RESTORE", rdb.DumpFunctions(libraries))
	c.Expect(":2", "FCALL", "two", "0")

	payload := c.Do("FUNCTION", "DUMP").Text
	if len(payload) >= len(libraries[1]) {
		t.Fatal("Redis did not compress")
	}
	got, err := rdb.ParseFunctions(payload)
	if slices.Sort(got); err != nil || !slices.Equal(got, libraries) {
		t.Errorf("got %.100q, %v", got, err)
	}
}
