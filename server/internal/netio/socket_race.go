//go:build linux && (amd64 || arm64) && race

package netio

import (
	"runtime"
	"syscall"
	"unsafe"
)

// The race detector does not see raw system calls. These tell it which bytes they touch, and
// that a reply comes before the client's next request. It learns that order only from package
// syscall, so they make a call there that transfers nothing.

func noteRead(fd uintptr, p []byte) {
	runtime.RaceWriteRange(unsafe.Pointer(unsafe.SliceData(p)), len(p))
	_, _ = syscall.Read(int(fd), nil)
}

func noteWrite(p []byte) {
	runtime.RaceReadRange(unsafe.Pointer(unsafe.SliceData(p)), len(p))
	_, _ = syscall.Write(-1, nil)
}
