package resp

import (
	"errors"
	"fmt"
	"io"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"
)

var roomy = Limits{Bulk: 512 << 20, Request: 1 << 30}

func encode(args ...string) string {
	var b Buffer
	b.Array(len(args))
	for _, arg := range args {
		b.Bulk(arg)
	}
	return string(b.Bytes())
}

// readAll returns the requests in a stream, and the ProtocolError that ends it, if any.
func readAll(in io.Reader, limits Limits) (requests [][]string, refusal ProtocolError) {
	for r := NewReader(in); ; {
		args, err := r.Next(limits)
		if err != nil {
			errors.As(err, &refusal)
			return requests, refusal
		}
		requests = append(requests, append([]string{}, args...))
	}
}

func TestRequestsAreReadHoweverTheyAreSplit(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("0123456789", 5000)
	stream := encode("SET", "", "a\r\n\x00") + "*0\r\n*-1\r\n\r\n  \nGET 'a b'\nPING\r\n" +
		encode(long[:ReadBufferSize], long[:ReadBufferSize+1], long) + long + "\r\n" + "*2\r\n$4\r\nhalf\r\n"
	want := [][]string{{"SET", "", "a\r\n\x00"}, {"GET", "a b"}, {"PING"}, {long[:ReadBufferSize], long[:ReadBufferSize+1], long}, {long}}
	for _, split := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.HalfReader, iotest.DataErrReader} {
		if got, refusal := readAll(split(strings.NewReader(stream)), roomy); refusal != "" || !reflect.DeepEqual(got, want) {
			t.Errorf("got %.20q, %q", got, string(refusal))
		}
	}
}

func TestWholeRequestNeedsNoFurtherRead(t *testing.T) {
	t.Parallel()
	in := iotest.TimeoutReader(strings.NewReader(encode("a") + "b\n" + encode("")))
	if got, _ := readAll(in, roomy); len(got) != 3 {
		t.Errorf("one read gave %q", got)
	}
}

func TestRequestsAreRefusedJustBeyondTheLimits(t *testing.T) {
	t.Parallel()
	small, guest := Limits{Bulk: 4, Request: 2*argOverhead + 6}, Limits{Bulk: roomy.Bulk, Request: roomy.Request, Guest: true}
	endless := strings.Repeat("1", maxLine+1)
	tests := []struct {
		stream string
		limits Limits
		want   ProtocolError
	}{
		{"*x\r\n", roomy, "invalid multibulk length"},
		{"*2147483648\r\n", roomy, "invalid multibulk length"},
		{"*1\r\n:1\r\n", roomy, "expected '$', got ':'"},
		{"*1\r\n\r\n", roomy, "expected '$', got ' '"},
		{"*1\r\n$-1\r\n", roomy, "invalid bulk length"},
		{"*1\r\n$9223372036854775807\r\n", roomy, "invalid bulk length"},
		{"*1\r\n$9223372036854775807\r\n", Limits{Bulk: 1<<63 - 1, Request: 1 << 30}, "request is larger than client-query-buffer-limit"},
		{"GET \"a\r\n", roomy, "unbalanced quotes in request"},
		{endless[1:], roomy, ""},
		{endless, roomy, "too big inline request"},
		{"*" + endless, roomy, "too big mbulk count string"},
		{"*1\r\n$" + endless, roomy, "too big bulk count string"},
		{encode("1234", "56"), small, ""},
		{encode("12345"), small, "invalid bulk length"},
		{encode("1234", "567"), small, "request is larger than client-query-buffer-limit"},
		{"*10\r\n$16384\r\n", guest, ""},
		{"*11\r\n", guest, "unauthenticated multibulk length"},
		{"*1\r\n$16385\r\n", guest, "unauthenticated bulk length"},
	}
	for _, tt := range tests {
		if _, got := readAll(strings.NewReader(tt.stream), tt.limits); got != tt.want {
			t.Errorf("%.40q: got %q, want %q", tt.stream, string(got), string(tt.want))
		}
	}
}

func TestDeclaredLengthAllocatesNothing(t *testing.T) {
	stream := "*2147483647\r\n$536870912\r\n" + strings.Repeat("x", 20_000)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := NewReader(strings.NewReader(stream)).Next(roomy)
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, io.ErrUnexpectedEOF) || allocated > 1<<20 {
		t.Errorf("got %v after allocating %d bytes", err, allocated)
	}
}

func TestSplitArgs(t *testing.T) {
	t.Parallel()
	for line, want := range map[string][]string{
		" a\tb  c ":           {"a", "b", "c"},
		`"" ''`:               {"", ""},
		`a"b c" d'e f'`:       {"ab c", "de f"},
		`"\n\r\t\b\a\\\"\q"`:  {"\n\r\t\b\a\\\"q"},
		`"\x00\xfF\xg1\x1"`:   {"\x00\xffxg1x1"},
		`'\n\'"' a\n`:         {`\n'"`, `a\n`},
		`"open`:               nil,
		`'open\'`:             nil,
		`"open\`:              nil,
		`"closed"but`:         nil,
		`'closed'"and again"`: nil,
	} {
		if got, ok := SplitArgs(line); ok != (want != nil) || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %q, %v, want %q", line, got, ok, want)
		}
	}
}

func FuzzReader(f *testing.F) {
	f.Add(encode("SET", "k", "") + "GET \"\\x6b\" 'k'\r\n*0\r\n")
	f.Add("*1\r\n$9223372036854775807\r\n")
	f.Fuzz(func(t *testing.T, stream string) {
		requests, refusal := readAll(strings.NewReader(stream), roomy)
		if split, again := readAll(iotest.OneByteReader(strings.NewReader(stream)), roomy); again != refusal || !reflect.DeepEqual(split, requests) {
			t.Fatalf("whole: %q, %v\nbyte by byte: %q, %v", requests, refusal, split, again)
		}
		for _, args := range requests {
			if got, _ := readAll(strings.NewReader(encode(args...)), roomy); !reflect.DeepEqual(got, [][]string{args}) {
				t.Fatalf("%q comes back as %q", args, got)
			}
		}
	})
}

func TestRequestsThatArriveTogetherAreOneBatch(t *testing.T) {
	t.Parallel()
	limits := Limits{Bulk: 1 << 20, Request: 1 << 20}
	long := "*11\r\n" + strings.Repeat("$1\r\na\r\n", 11)
	r := NewReader(strings.NewReader("*1\r\n$1\r\na\r\n*2\r\n$1\r\nb\r\n$1\r\nc\r\ninline\r\n*1\r\n$1\r\nd\r\n" + long))
	for _, want := range []string{"[a] [[a] [b c]]", "[b c] []", "[inline] []", "[d] [[d] [a a a a a a a a a a a]]"} {
		args, err := r.Next(limits)
		if got := fmt.Sprint(args, r.Batch()); got != want || err != nil {
			t.Fatalf("got %s and %v, want %s", got, err, want)
		}
	}
	limits.Guest = true // as after a RESET
	if _, err := r.Next(limits); !errors.Is(err, ProtocolError("unauthenticated multibulk length")) {
		t.Errorf("a request that was parsed ahead escaped the limits of a guest: %v", err)
	}
}
