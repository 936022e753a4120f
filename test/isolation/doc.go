// Package isolation tests that the real binary, under many clients at once, gives only
// replies that one thread could give: some serial order, which respects real time, must
// explain them all.
//
// For a longer run, to repeat the choices of one, or to test another build:
//
//	go test ./test/isolation -ops 1000000 -timeout 0
//	go test ./test/isolation -run Serial/expiry -seed 42
//	go test ./test/isolation -program /usr/local/bin/moonsett
//
// A seed fixes what the clients send, but not how their requests interleave.
package isolation
