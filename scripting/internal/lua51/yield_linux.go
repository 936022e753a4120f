package lua51

import "syscall"

// yieldCore lets any thread that waits for this core run.
func yieldCore() { _, _, _ = syscall.RawSyscall(syscall.SYS_SCHED_YIELD, 0, 0, 0) } // it cannot fail
