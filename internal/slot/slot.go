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
	for t := &crcTables; len(key) >= 4; key = key[4:] {
		crc = t[3][byte(crc>>8)^key[0]] ^ t[2][byte(crc)^key[1]] ^ t[1][key[2]] ^ t[0][key[3]]
	}
	for i := range len(key) {
		crc = crc<<8 ^ crcTables[0][byte(crc>>8)^key[i]]
	}
	return Slot(crc % Count)
}

// crcTables are for CRC-16/XMODEM. The one at n is for a byte that n others follow.
var crcTables = func() (tables [4][256]uint16) {
	const polynomial = 0x1021
	for i := range 256 {
		crc := uint16(i) << 8
		for n := range tables {
			for range 8 {
				crc = crc<<1 ^ (crc>>15)*polynomial
			}
			tables[n][i] = crc
		}
	}
	return tables
}()
