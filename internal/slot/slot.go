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
	if open := strings.IndexByte(key, '{'); open >= 0 {
		if size := strings.IndexByte(key[open+1:], '}'); size > 0 {
			key = key[open+1:][:size]
		}
	}
	var crc uint16
	t := &crcTables
	for ; len(key) >= 8; key = key[8:] {
		// Only two of these must wait for the round before.
		rest := t[5][key[2]] ^ t[4][key[3]] ^ t[3][key[4]] ^ t[2][key[5]] ^ t[1][key[6]] ^ t[0][key[7]]
		crc = t[7][byte(crc>>8)^key[0]] ^ t[6][byte(crc)^key[1]] ^ rest
	}
	if len(key) >= 4 {
		crc = t[3][byte(crc>>8)^key[0]] ^ t[2][byte(crc)^key[1]] ^ t[1][key[2]] ^ t[0][key[3]]
		key = key[4:]
	}
	for i := range len(key) {
		crc = crc<<8 ^ t[0][byte(crc>>8)^key[i]]
	}
	return Slot(crc % Count)
}

// crcTables are for CRC-16/XMODEM. The one at n is for a byte that n others follow.
var crcTables = func() (tables [8][256]uint16) {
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
