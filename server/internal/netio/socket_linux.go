//go:build linux && (amd64 || arm64)

package netio

import (
	"syscall"
	"unsafe"
)

// These calls never block, so the scheduler need not know of them. If it does, it often takes
// the thread's processor away in the middle of one, and wakes another thread to use it. Unlike
// read and write they also bypass the layer of files.

func readNow(fd uintptr, p []byte) (int, syscall.Errno) {
	n, _, errno := syscall.RawSyscall6(syscall.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), 0, 0, 0)
	if errno == 0 {
		noteRead(fd, p[:n])
	}
	return int(n), errno
}

func writeNow(fd uintptr, p []byte) (int, syscall.Errno) {
	noteWrite(p)
	n, _, errno := syscall.RawSyscall6(syscall.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), syscall.MSG_NOSIGNAL, 0, 0)
	return int(n), errno
}
