package lua51

import (
	"errors"

	lua "github.com/yuin/gopher-lua"
)

// ErrMemory ends a run that is over its memory limit.
var ErrMemory = errors.New("script is over its memory limit")

type vmKey struct{}

// SetMemoryLimit bounds the live memory of each run. Zero means no limit.
func (vm *VM) SetMemoryLimit(bytes int64) { vm.limit = bytes }

// Hold counts memory that the run keeps outside Lua until it ends.
func (vm *VM) Hold(bytes int64) {
	if vm.held += bytes; vm.limit > 0 && vm.held > vm.limit {
		vm.Interrupt(ErrMemory)
	}
}

// Charge ends the run if it has no room for so many more bytes. A Go function
// calls it before it allocates for the script.
func Charge(L *lua.LState, bytes int) {
	if vm := L.Context().Value(vmKey{}).(*VM); vm.limit > 0 && int64(bytes) > vm.limit-vm.held {
		vm.Interrupt(ErrMemory)
	}
	Poll(L)
}

// Poll ends the run if it was interrupted. It is cheap enough for inner loops.
func Poll(L *lua.LState) {
	if L.Context().Err() != nil {
		Raise(L, lua.LNil)
	}
}
