package server

import (
	"errors"

	"github.com/moonsett/moonsett/txn/command"
)

// errReadmit makes a request start again from its admission, since that may be out of date.
var errReadmit = errors.New("the request must be admitted again")

// admission is a conn as the txn.Fact that its present request is still allowed.
type admission conn

func (a *admission) Holds() bool {
	c := (*conn)(a)
	return c.user() == c.login.admitted && !c.killed.Load() && c.call.Command.Holds() && c.heldBy(&c.call) == nil
}

// worksWhileBusy reports whether a request must not wait for a script. One that has been refused may have no command.
func worksWhileBusy(call *command.Call) bool {
	return call.Command != nil && call.Command.Is(command.AllowBusy)
}
