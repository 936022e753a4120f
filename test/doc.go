// Package test holds the tests that see Moonsett from outside, as its users do.
// They run the real binary, kill it, and make its disk stall and fail.
//
// For a longer run, or to repeat the choices of one:
//
//	go test ./test -run Kill -kills 100 -timeout 0
//	go test ./test -seed 42
package test
