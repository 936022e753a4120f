package resp

import "testing"

func TestBufferSpeaksBothProtocols(t *testing.T) {
	t.Parallel()
	tests := []struct {
		write        func(Writer)
		resp2, resp3 string
	}{
		{func(w Writer) { w.Status("a\nb") }, "+a b", "+a b"},
		{func(w Writer) { w.Error("ERR a\r\n+OK") }, "-ERR a  +OK", "-ERR a  +OK"},
		{func(w Writer) { w.Int(-int64(w.Protocol())) }, ":-2", ":-3"},
		{func(w Writer) { w.Bulk("\r\n") }, "$2\r\n\r\n", "$2\r\n\r\n"},
		{Writer.Null, "$-1", "_"},
		{Writer.NullArray, "*-1", "_"},
		{func(w Writer) { w.Double(1.5) }, "$3\r\n1.5", ",1.5"},
		{func(w Writer) { w.Bool(true) }, ":1", "#t"},
		{func(w Writer) { w.Bool(false) }, ":0", "#f"},
		{func(w Writer) { w.BigNumber("12") }, "$2\r\n12", "(12"},
		{func(w Writer) { w.Verbatim("txt", "a") }, "$1\r\na", "=5\r\ntxt:a"},
		{func(w Writer) { w.Array(2) }, "*2", "*2"},
		{func(w Writer) { w.Set(2) }, "*2", "~2"},
		{func(w Writer) { w.Map(2) }, "*4", "%2"},
	}
	var b Buffer
	for _, tt := range tests {
		for protocol, want := range map[int]string{2: tt.resp2, 3: tt.resp3} {
			b.SetProtocol(protocol)
			b.Reset()
			tt.write(&b)
			if string(b.Bytes()) != want+"\r\n" {
				t.Errorf("RESP%d: got %q, want %q", protocol, b.Bytes(), want+"\r\n")
			}
		}
	}
}
