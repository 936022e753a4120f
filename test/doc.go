// Package test holds the tests that see Moonsett from outside, as its users do.
// They run the real binary, kill it, and make its disk stall and fail.
//
// The slow ones, here and in every other package, are in files with the build tag long.
// A test that moves too much data for the race detector says so itself, in one of three ways:
// its file is built for "long && !race", it takes its size from testbed.Scaled, or it starts
// its server with testbed.Launch{NoRace: true}.
//
// For all of them, for a longer run, or to repeat the choices of one:
//
//	go test -tags long ./test
//	go test -tags long ./test -run Kill -kills 100 -timeout 0
//	go test ./test -seed 42
package test
