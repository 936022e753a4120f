package lualib_test

import (
	"testing"

	lua "github.com/yuin/gopher-lua"
)

func BenchmarkJob(b *testing.B) {
	const job = `local job = {
		name = 'send-mail', id = '184467', timestamp = 1700000000000, attempts = 3, lifo = false,
		backoff = {type = 'exponential', delay = 1000.5}, tags = {'mail', 'eu', 'low'},
	}
	local json, packed = cjson.encode(job), cmsgpack.pack(job)`
	for _, call := range []string{"cjson.encode(job)", "cjson.decode(json)", "cmsgpack.pack(job)", "cmsgpack.unpack(packed)"} {
		b.Run(call, func(b *testing.B) {
			m := newMachine()
			fn := m.load(b, job+" for i = 1, ... do "+call+" end")
			b.ReportAllocs()
			b.ResetTimer()
			if _, err := m.run(fn, lua.LNumber(b.N)); err != nil {
				b.Fatal(err)
			}
		})
	}
}
