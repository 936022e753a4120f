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

func TestOfIsTheCRCAtEveryLength(t *testing.T) {
	t.Parallel()
	const text = "The quick brown \xff\x00\x80 jumps over the lazy dog"
	var crc uint16
	for i := range len(text) {
		crc ^= uint16(text[i]) << 8
		for range 8 {
			crc = crc<<1 ^ (crc>>15)*0x1021
		}
		if got := Of(text[:i+1]); got != Slot(crc%Count) {
			t.Errorf("Of(%q) = %d, want %d", text[:i+1], got, crc%Count)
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
