//go:build !linux

package lua51

func yieldCore() {}
