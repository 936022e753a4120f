// Package slot maps keys to the hash slots of Redis Cluster. Moonsett locks by
// slot in every mode, so keys that share a {tag} also share a lock.
package slot

import "strings"

// Count is the number of slots.
const Count = 16384

// A Slot is a number below Count.
type Slot uint16

// Of returns the slot of key. If the key holds a non-empty {tag}, only the
// first such tag counts.
func Of(key string) Slot {
	if _, rest, ok := strings.Cut(key, "{"); ok {
		if end := strings.IndexByte(rest, '}'); end > 0 {
			key = rest[:end]
		}
	}
	var crc uint16
	for i := range len(key) {
		crc = crc<<8 ^ crcTable[byte(crc>>8)^key[i]]
	}
	return Slot(crc % Count)
}

// crcTable is for CRC-16/XMODEM.
var crcTable = func() (table [256]uint16) {
	const polynomial = 0x1021
	for i := range table {
		crc := uint16(i) << 8
		for range 8 {
			crc = crc<<1 ^ (crc>>15)*polynomial
		}
		table[i] = crc
	}
	return table
}()
