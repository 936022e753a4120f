package rdb

// A Record is a Key, an Aux or a Function.
type Record interface{ write(*Writer) }

// A Key is a value with its name, and what Redis keeps beside it.
type Key struct {
	DB       int
	Name     string
	Value    Value
	ExpireAt int64 // Unix milliseconds, or zero for never

	// Redis saves one or the other if it evicts by LRU or LFU.
	Idle    uint64 // seconds
	Freq    uint8
	HasFreq bool
}

// An Aux is a fact about a file, such as its repl-id.
type Aux struct{ Name, Value string }

// A Function is a library of functions.
type Function struct{ Source string }
