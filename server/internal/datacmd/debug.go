package datacmd

import (
	"crypto/sha1"
	"crypto/subtle"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

// Debug returns DEBUG, which belongs among the commands about the server.
func Debug() *command.Command {
	return &command.Command{
		Name: "debug", Arity: -2, Flags: command.Administers | command.Peek, Run: debugDigest,
		Syntax:  "DIGEST | DIGEST-VALUE [key ...]",
		Summary: "Returns a digest of all keys, or of some values. Redis gives the same for the same data.",
	}
}

func debugDigest(call *command.Call) error {
	switch subcommand := command.Keyword(call.Args[1]); {
	case subcommand == "DIGEST" && len(call.Args) == 2:
		var all digest
		for index := range call.Tx.Databases() {
			first := true
			call.Tx.DB(index).Each(func(key rdb.Key) {
				if first {
					all.mixNumber(index)
					first = false
				}
				var d digest
				d.mix(key.Name)
				d.addValue(key.Value, key.ExpireAt != 0)
				all.xor(string(d[:]))
			})
		}
		call.Reply.Status(hex.EncodeToString(all[:]))
	case subcommand == "DIGEST-VALUE":
		call.Reply.Array(len(call.Args[2:]))
		for _, key := range call.Args[2:] {
			var d digest
			if value, ok := call.DB().Export(key); ok {
				expireAt, _ := call.DB().Expiry(key)
				d.addValue(value, expireAt != 0)
			}
			call.Reply.Status(hex.EncodeToString(d[:]))
		}
	default:
		return errors.New("ERR Moonsett has only DEBUG DIGEST and DEBUG DIGEST-VALUE [key ...]")
	}
	return nil
}

// A digest takes in strings by xor where their order means nothing, and by mix
// where it does.
type digest [sha1.Size]byte

func (d *digest) xor(s string) {
	sum := sha1.Sum([]byte(s))
	subtle.XORBytes(d[:], d[:], sum[:])
}

func (d *digest) mix(s string) {
	d.xor(s)
	*d = sha1.Sum(d[:])
}

func (d *digest) mixNumber(n int) { d.mix(string(binary.BigEndian.AppendUint32(nil, uint32(n)))) }

func (d *digest) xorPair(name, value string) {
	var pair digest
	pair.mix(name)
	pair.mix(value)
	d.xor(string(pair[:]))
}

// addValue starts with Redis's number for the type. It leaves out when a key
// expires, and the groups of a stream.
func (d *digest) addValue(value rdb.Value, volatile bool) {
	switch v := value.(type) {
	case rdb.String:
		d.mixNumber(0)
		d.mix(string(v))
	case rdb.List:
		d.mixNumber(1)
		for element := range v.All {
			d.mix(element)
		}
	case rdb.Set:
		d.mixNumber(2)
		for member := range v.All {
			d.xor(member)
		}
	case rdb.SortedSet:
		d.mixNumber(3)
		for m := range v.All {
			d.xorPair(m.Name, resp.FormatFloat(m.Score))
		}
	case rdb.Hash:
		d.mixNumber(4)
		for f := range v.All {
			d.xorPair(f.Name, f.Value)
		}
	case rdb.Stream:
		d.mixNumber(6)
		for entry := range v.Entries.All {
			d.mix(fmt.Sprintf("%d.%d", entry.ID.Ms, entry.ID.Seq))
			for _, f := range entry.Fields {
				d.mix(f.Name)
				d.mix(f.Value)
			}
		}
	}
	if volatile {
		d.xor("!!expire!!")
	}
}
