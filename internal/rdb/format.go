// Package rdb reads and writes Redis's snapshot format: whole files, and the
// payloads of DUMP and FUNCTION DUMP. It reads every version up to 11, and writes
// version 10, which is that of Redis 7.0.
//
// No input is trusted. Every value is checked in full, and memory grows with the
// bytes that arrive, never with a length that they declare.
package rdb

import "hash/crc64"

const (
	magic = "REDIS" // a file starts with this and four digits of version

	checksumVersion = 5 // older files have no checksum
	writtenVersion  = 10
	newestVersion   = 11
)

// A record starts with an opcode, or else with the type of a key's value.
const (
	opFunction      = 0xf5
	opDraftFunction = 0xf6 // from the release candidates of Redis 7.0
	opModuleAux     = 0xf7
	opIdle          = 0xf8
	opFreq          = 0xf9
	opAux           = 0xfa
	opResizeDB      = 0xfb
	opExpireMillis  = 0xfc
	opExpireSeconds = 0xfd
	opSelectDB      = 0xfe
	opEOF           = 0xff
)

// A type tells both what a value is and how it is encoded.
const (
	typeString            = 0
	typeList              = 1
	typeSet               = 2
	typeSortedSetText     = 3
	typeHash              = 4
	typeSortedSet         = 5
	typeDraftModule       = 6
	typeModule            = 7
	typeHashZipmap        = 9
	typeListZiplist       = 10
	typeSetIntset         = 11
	typeSortedSetZiplist  = 12
	typeHashZiplist       = 13
	typeListQuicklist     = 14
	typeStream1           = 15
	typeHashListpack      = 16
	typeSortedSetListpack = 17
	typeListQuicklist2    = 18
	typeStream2           = 19
	typeSetListpack       = 20
	typeStream3           = 21
)

// The first byte of a length tells its width. From stringInt8 on, it starts a
// string in a special form instead.
const (
	length14    = 0x40
	length32    = 0x80
	length64    = 0x81
	stringInt8  = 0xc0
	stringInt16 = 0xc1
	stringInt32 = 0xc2
	stringLZF   = 0xc3
)

const checksumSize = 8

var jones = crc64.MakeTable(0x95ac9329ac4bc9b5)

// A checksum is Redis's CRC-64 of all that was written to it.
type checksum uint64

// Write undoes the inversions that package crc64 makes and Redis does not.
func (c *checksum) Write(data []byte) (int, error) {
	*c = checksum(^crc64.Update(^uint64(*c), jones, data))
	return len(data), nil
}
