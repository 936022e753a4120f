// Package clients drives the real binary with real client libraries and tools.
//
// The tests that are not in Go alone are skipped unless these are installed:
//
//	apt-get install redis-tools python3-redis
//	npm ci --prefix test/clients/testdata/bullmq
package clients
