package config

import (
	"bytes"
	"fmt"
	"iter"
	"os"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const byteOrderMark = "\uFEFF"

var newlines = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// ReadText reads a text file as any editor may have saved it. It decodes UTF-16 and
// UTF-32, and ends every line with a plain newline. Other bytes stay as they are.
func ReadText(path string) (string, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	text, err := decode(data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

func decode(data []byte) (string, error) {
	data, err := encodingOf(data).NewDecoder().Bytes(data)
	return newlines.Replace(strings.TrimPrefix(string(data), byteOrderMark)), err
}

// encodingOf goes by a byte-order mark, or else by the null byte that UTF-16 gives
// the first character, which in any of our files is ASCII.
func encodingOf(data []byte) encoding.Encoding {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case len(data) < 2:
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.ExpectBOM)
	case starts("\xff\xfe"), data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return encoding.Nop
}

// Lines yields the lines of a config or ACL file without their ends, and without
// the byte-order marks that are left where files were joined.
func Lines(text string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for line := range strings.Lines(text) {
			if !yield(strings.TrimLeft(strings.TrimSuffix(line, "\n"), byteOrderMark)) {
				return
			}
		}
	}
}
