package resp

import (
	"strconv"
	"strings"
)

// WriteDecimal writes a finite number as a double, to 17 places, with no exponent and no trailing
// zeros. Redis sends coordinates so.
func WriteDecimal(w Writer, f float64) {
	text := strings.TrimSuffix(strings.TrimRight(strconv.FormatFloat(f, 'f', 17, 64), "0"), ".")
	switch wire, ok := w.(*Buffer); {
	case ok:
		wire.lineOrBulk(',', text)
	case w.Protocol() == 3:
		w.Double(f)
	default:
		w.Bulk(text)
	}
}
