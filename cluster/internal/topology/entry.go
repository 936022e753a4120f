package topology

import (
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
)

// A kind is a type of change. Its name is stored with each, and level is the least that a group needs for it.
type kind struct {
	name  string
	zero  Change
	level Level
}

var kinds = []kind{
	{"Join", Join{}, 0},
	{"Update", Update{}, 0},
	{"Forget", Forget{}, 0},
	{"Replicate", Replicate{}, 0},
	{"SetFailed", SetFailed{}, 0},
	{"SetVoters", SetVoters{}, 0},
	{"SetPlugin", SetPlugin{}, 0},
	{"Nominate", Nominate{}, 0},
	{"Vacate", Vacate{}, 0},
	{"Promote", Promote{}, 0},
	{"SetStuck", SetStuck{}, 0},
	{"SetInSync", SetInSync{}, 0},
	{"SetEpoch", SetEpoch{}, 0},
	{"SetWatch", SetWatch{}, 0},
	{"Assign", Assign{}, 0},
	{"Release", Release{}, 0},
	{"Import", Import{}, 0},
	{"Migrate", Migrate{}, 0},
	{"Stabilize", Stabilize{}, 0},
	{"Reserve", Reserve{}, 1},
	{"Upgrade", Upgrade{}, 0}, // it is made only once all members know it
	{"Rekey", Rekey{}, 1},
}

// Kinds yields the name of each kind of change, with one that is empty.
func Kinds(yield func(string, Change) bool) {
	for _, k := range kinds {
		if !yield(k.name, k.zero) {
			return
		}
	}
}

func kindOf(c Change) kind {
	return kinds[slices.IndexFunc(kinds, func(k kind) bool { return reflect.TypeOf(k.zero) == reflect.TypeOf(c) })]
}

// An Entry is a Change that can be written and read as JSON: {"Vacate": {…}}.
type Entry struct{ Change }

// MarshalJSON implements json.Marshaler.
func (e Entry) MarshalJSON() ([]byte, error) {
	return json.Marshal(map[string]Change{kindOf(e.Change).name: e.Change})
}

// UnmarshalJSON implements json.Unmarshaler.
func (e *Entry) UnmarshalJSON(data []byte) error {
	var named map[string]json.RawMessage
	if err := json.Unmarshal(data, &named); err != nil {
		return err
	}
	for _, k := range kinds {
		if fields, ok := named[k.name]; ok {
			change := reflect.New(reflect.TypeOf(k.zero))
			err := json.Unmarshal(fields, change.Interface())
			e.Change, _ = reflect.TypeAssert[Change](change.Elem())
			return err
		}
	}
	return fmt.Errorf("unknown change %.80s", data)
}
