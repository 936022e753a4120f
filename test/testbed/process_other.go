//go:build !linux

package testbed

import "syscall"

// dieWithParent can be had only on Linux.
func dieWithParent() *syscall.SysProcAttr { return nil }
