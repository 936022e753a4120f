package testbed

import "syscall"

// dieWithParent covers the ends that skip a test's cleanup, such as a timeout.
func dieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
