// Package datacmd implements the commands that work on data, and need nothing but a transaction.
//
// Each command is one [command.Command] literal, in the file of its handler.
package datacmd

import "github.com/moonsett/moonsett/txn/command"

// Families returns the commands that need nothing but a transaction.
func Families() []command.Family {
	return []command.Family{
		keyFamily(),
		sortFamily(),
		stringFamily(),
		hashFamily(),
		listFamily(),
		setFamily(),
		sortedSetFamily(),
		streamFamily(),
		bitmapFamily(),
		hyperLogLogFamily(),
		geoFamily(),
	}
}
