package store

import (
	"bytes"
	"strconv"
	"testing"
)

func FuzzChanges(f *testing.F) {
	var seed Changes
	seed.Put(1<<40, Row{Name: "name", Value: []byte("value"), Owns: 300})
	seed.Delete(Scripts, "")
	seed.Drop(99)
	f.Add(seed.data)
	f.Add(seed.data[:12])
	f.Add([]byte("\x02\x01\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"))
	f.Fuzz(func(t *testing.T, data []byte) {
		for len(data) > 0 {
			c, rest, err := nextChange(data)
			if err != nil {
				return
			}
			var again Changes
			switch c.op {
			case opPut:
				again.Put(c.bucket, Row{Name: string(c.name), Value: c.value, Owns: c.owns})
			case opDelete:
				again.Delete(c.bucket, string(c.name))
			case opDrop:
				again.Drop(c.bucket)
			default:
				t.Fatalf("accepted op %d", c.op)
			}
			d, left, err := nextChange(again.data)
			if err != nil || len(left) > 0 || d.op != c.op || d.bucket != c.bucket || d.owns != c.owns ||
				!bytes.Equal(d.name, c.name) || !bytes.Equal(d.value, c.value) {
				t.Fatalf("%+v comes back as %+v, %q, %v", c, d, left, err)
			}
			if _, _, err := nextChange(again.data[:again.Len()-1]); err == nil {
				t.Fatalf("%+v is accepted without its last byte", c)
			}
			data = rest
		}
	})
}

func TestChangesMayBeUsedAgainBeforeTheyAreWritten(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SetPolicy(No)
	want := map[string]string{}
	var c Changes
	for i, size := range []int{2 * partSize, 2*partSize - 1, 10, partSize + 1, partSize / 2, partSize / 2} {
		name := strconv.Itoa(i)
		want[name] = noise(size)
		c.Truncate(0)
		c.PutString(Scripts, name, want[name])
		f.Append(&c)
	}
	f.expect(Scripts, want)
}
