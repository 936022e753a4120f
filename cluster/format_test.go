package cluster

import (
	"encoding/json"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/cluster/internal/consensus"
	"github.com/moonsett/moonsett/cluster/internal/memberdir"
	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// describeJSON lists the paths that encoding/json makes of a type, each with what lies at its end.
func describeJSON(path string, t reflect.Type) (lines []string) {
	switch kind := t.Kind(); {
	case kind == reflect.Pointer && t.Elem() == reflect.TypeFor[topology.Topology]() && path != "topology":
		return []string{path + " topology"}
	case t == reflect.TypeFor[topology.Entry]():
		return []string{path + " change"}
	case kind == reflect.Slice && t.Elem().Kind() == reflect.Uint8:
		return []string{path + " bytes"}
	case kind == reflect.Pointer:
		return describeJSON(path, t.Elem())
	case kind == reflect.Slice || kind == reflect.Map:
		return describeJSON(path+"[]", t.Elem())
	case kind != reflect.Struct:
		return []string{path + " " + kind.String()}
	}
	for field := range t.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		switch {
		case field.Anonymous && name == "":
			lines = append(lines, describeJSON(path, field.Type)...)
		case field.IsExported() && name == "":
			lines = append(lines, describeJSON(path+"."+field.Name, field.Type)...)
		case field.IsExported():
			lines = append(lines, describeJSON(path+"."+name, field.Type)...)
		}
	}
	return lines
}

func describeMethod[Request, Result any](m rpc.Method[Request, Result]) []string {
	return slices.Concat([]string{"method " + string(m)},
		describeJSON(string(m)+"?", reflect.TypeFor[Request]()), describeJSON(string(m)+"!", reflect.TypeFor[Result]()))
}

// Other releases read these names from files and links. So a line of the file may be added, but never changed.
func TestNamesOnDiskAndOnTheWireStayAsTheyAre(t *testing.T) {
	t.Parallel()
	got := slices.Concat(
		describeMethod(heartbeatMethod), describeMethod(deltaMethod), describeMethod(proposeMethod), describeMethod(statusMethod),
		describeMethod(topologyMethod), describeMethod(helloMethod), describeMethod(joinMethod), describeMethod(inviteMethod),
		describeMethod(locateMethod), describeMethod(recoveryVoteMethod), describeMethod(publishMethod), describeMethod(releaseMethod),
		describeMethod(settleMethod), describeMethod(replicaWaitMethod), describeMethod(floorMethod), describeMethod(recoveryLockMethod))
	for name, value := range map[string]any{
		"topology": new(topology.Topology), "record": memberdir.Record{}, "entry": consensus.Entry{}, "envelope": rpc.Envelope[json.RawMessage]{},
		"challenge": challenge{}, "claim": claim{}, "proof": proof{},
	} {
		got = append(got, describeJSON(name, reflect.TypeOf(value))...)
	}
	for name, change := range topology.Kinds {
		got = append(got, describeJSON("change "+name, reflect.TypeOf(change))...)
	}
	text, err := os.ReadFile("testdata/names.txt")
	if err != nil {
		t.Fatal(err)
	}
	pinned := strings.Split(strings.TrimSpace(string(text)), "\n")
	for _, line := range pinned {
		if !slices.Contains(got, line) {
			t.Error("gone:", line)
		}
	}
	slices.Sort(got)
	if added := slices.DeleteFunc(got, func(line string) bool { return slices.Contains(pinned, line) }); len(added) > 0 {
		t.Errorf("add these to testdata/names.txt, once older releases are safe from them:\n%s", strings.Join(added, "\n"))
	}
}
