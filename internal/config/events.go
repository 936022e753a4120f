package config

import (
	"errors"
	"strings"
)

// EventClasses is a set of the letters of notify-keyspace-events.
type EventClasses uint16

const (
	// allEvents are the letters that A stands for.
	allEvents    = "g$lshzxetd"
	eventLetters = allEvents + "nKEm"
)

// Has reports whether a letter is in the set.
func (c EventClasses) Has(letter byte) bool {
	if c == 0 {
		return false
	}
	i := strings.IndexByte(eventLetters, letter)
	return i >= 0 && c&(1<<i) != 0
}

// String returns the letters, in Redis's order.
func (c *EventClasses) String() string {
	var letters []byte
	for _, letter := range []byte(eventLetters) {
		if c.Has(letter) {
			letters = append(letters, letter)
		}
	}
	return strings.Replace(string(letters), allEvents, "A", 1)
}

// Set replaces the set.
func (c *EventClasses) Set(letters string) error {
	var set EventClasses
	for _, letter := range []byte(strings.ReplaceAll(letters, "A", allEvents)) {
		i := strings.IndexByte(eventLetters, letter)
		if i < 0 {
			return errors.New("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")
		}
		set |= 1 << i
	}
	*c = set
	return nil
}
