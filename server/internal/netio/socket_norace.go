//go:build linux && (amd64 || arm64) && !race

package netio

func noteRead(uintptr, []byte) {}

func noteWrite([]byte) {}
