package slot

import "testing"

func TestOfAgreesWithRedisCluster(t *testing.T) {
	t.Parallel()
	for key, want := range map[string]Slot{
		"":             0,
		"123456789":    0x31C3,
		"foo":          12182,
		"{foo}bar":     12182,
		"x{foo}{bar}":  12182,
		"a{123456789}": 0x31C3,
	} {
		if got := Of(key); got != want {
			t.Errorf("Of(%q) = %d, want %d", key, got, want)
		}
	}
}

func TestEmptyOrOpenTagIsNoTag(t *testing.T) {
	t.Parallel()
	for _, key := range []string{"{}{foo}", "{foo"} {
		if got := Of(key); got == Of("foo") || got == Of("") {
			t.Errorf("Of(%q) = %d, the slot of a part of the key", key, got)
		}
	}
}
