package resp

// Discard is a Writer that keeps nothing.
var Discard Writer = discard{}

type discard struct{}

func (discard) Protocol() int        { return 2 }
func (discard) Status(string)        {}
func (discard) Error(string)         {}
func (discard) Int(int64)            {}
func (discard) Bulk(string)          {}
func (discard) Null()                {}
func (discard) NullArray()           {}
func (discard) Double(float64)       {}
func (discard) Bool(bool)            {}
func (discard) BigNumber(string)     {}
func (discard) Verbatim(_, _ string) {}
func (discard) Array(int)            {}
func (discard) Set(int)              {}
func (discard) Map(int)              {}
