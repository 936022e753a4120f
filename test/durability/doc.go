// Package durability tests that the real binary keeps every acknowledged write through a
// failed system call or a power cut. It needs Linux and strace, and root for the cuts.
// Its tests have the build tag long, and move too much data for the race detector.
//
// For longer runs, to repeat the choices of one, or to test another build:
//
//	go test -tags long ./test/durability -run FailedCall -rounds 2 -timeout 0
//	go test -tags long ./test/durability -run PowerCut -cuts 200 -timeout 0
//	go test -tags long ./test/durability -seed 42 -program /usr/local/bin/moonsett
package durability
