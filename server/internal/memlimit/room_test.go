package memlimit

import (
	"testing"
	"testing/fstest"
)

func TestLowestCgroupLimitIsFound(t *testing.T) {
	const v1, v2 = "sys/fs/cgroup/memory/", "sys/fs/cgroup/"
	for name, tt := range map[string]struct {
		groups string
		files  map[string]string
		want   int64
	}{
		"no cgroups": {"", nil, Uncapped},
		"container":  {"0::/\n", map[string]string{v2 + "memory.max": "1000\n"}, 900},
		"no limit":   {"0::/a\n", map[string]string{v2 + "a/memory.max": "max\n"}, Uncapped},
		"slice":      {"0::/a/b\n", map[string]string{v2 + "a/memory.max": "1000\n", v2 + "a/b/memory.max": "2000\n"}, 900},
		"only high":  {"0::/a\n", map[string]string{v2 + "a/memory.max": "max\n", v2 + "a/memory.high": "1000\n"}, 900},
		"lower high": {"0::/a/b\n", map[string]string{v2 + "a/memory.high": "1000\n", v2 + "a/b/memory.max": "2000\n"}, 900},
		"lower max":  {"0::/a\n", map[string]string{v2 + "a/memory.max": "1000\n", v2 + "a/memory.high": "2000\n"}, 900},
		"version 1, under the host's path": {
			"5:cpu:/x\n4:blkio,memory:/docker/x\n", map[string]string{v1 + "memory.limit_in_bytes": "1000\n", v2 + "x/memory.max": "10\n"}, 900,
		},
		"version 1, no limit": {"4:memory:/\n", map[string]string{v1 + "memory.limit_in_bytes": "9223372036854771712\n"}, Uncapped},
	} {
		root := fstest.MapFS{"proc/self/cgroup": {Data: []byte(tt.groups)}}
		for path, text := range tt.files {
			root[path] = &fstest.MapFile{Data: []byte(text)}
		}
		if got := roomInCgroup(root); got != tt.want {
			t.Errorf("%s: got %d, want %d", name, got, tt.want)
		}
	}
}
