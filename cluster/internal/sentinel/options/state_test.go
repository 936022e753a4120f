package options

import (
	"encoding/json"
	"reflect"
	"testing"
)

// The text is the format on disk, which later releases must read.
const savedText = `{"Format":1,"File":{"main":{"address":"10.0.0.1 6379","quorum":"2"}},` +
	`"Now":{"added":{"address":"10.0.0.3 6379"},"main":{"address":"10.0.0.2 6379","auth-pass":"\\\"\\xff","quorum":"3"}},"Pending":{}}`

func TestEditsOfTheConfigFileWinOverEarlierCommands(t *testing.T) {
	t.Parallel()
	lines := func(quorum string) map[string]string {
		return map[string]string{"address": "10.0.0.1 6379", "quorum": quorum}
	}
	commanded := func(quorum string) map[string]string {
		return map[string]string{"address": "10.0.0.2 6379", "auth-pass": "\"\xff", "quorum": quorum}
	}
	added := map[string]string{"address": "10.0.0.3 6379"}
	for name, c := range map[string]struct {
		removed            bool
		file, now, pending table
	}{
		"no edit":          {false, table{"main": lines("2")}, table{"main": commanded("3"), "added": added}, table{}},
		"one value":        {false, table{"main": lines("1")}, table{"main": commanded("1"), "added": added}, table{"main": {"quorum": "1"}}},
		"lines deleted":    {false, table{}, table{"added": added}, table{}},
		"removed":          {true, table{"main": lines("2")}, table{"added": added}, table{}},
		"removed and edit": {true, table{"main": lines("1")}, table{"main": lines("1"), "added": added}, table{"main": {"quorum": "1"}}},
	} {
		var saved state
		if err := json.Unmarshal([]byte(savedText), &saved); err != nil {
			t.Fatal(err)
		}
		if text, err := json.Marshal(saved); string(text) != savedText {
			t.Fatalf("it is written as %s, %v", text, err)
		}
		if c.removed {
			saved.remove("main")
		}
		saved.applyFile(c.file)
		if want := (state{1, c.file, c.now, c.pending}); !reflect.DeepEqual(saved, want) {
			t.Errorf("%s:\n got %v\nwant %v", name, saved, want)
		}
	}
}
