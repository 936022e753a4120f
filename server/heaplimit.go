package server

import (
	"fmt"
	"math"
	"os"
	"runtime/debug"
	"syscall"
)

// fitHeapToAddressSpace tells Go's collector of a limit on the address space, as
// from ulimit -v. It would otherwise let garbage fill it, and the process would die.
// GOMEMLIMIT takes precedence.
func fitHeapToAddressSpace() {
	var limit syscall.Rlimit
	if os.Getenv("GOMEMLIMIT") != "" || syscall.Getrlimit(syscall.RLIMIT_AS, &limit) != nil || limit.Cur >= math.MaxInt64 {
		return
	}
	var pages int64
	statm, _ := os.ReadFile("/proc/self/statm") // only Linux has it, or enforces the limit
	if _, err := fmt.Sscan(string(statm), &pages); err != nil {
		return
	}
	// The rest is for threads, the store's mappings, gaps between large objects, and
	// what is allocated while the collector runs.
	if left := int64(limit.Cur) - pages*int64(os.Getpagesize()); left > 0 {
		debug.SetMemoryLimit(left / 3)
	}
}
