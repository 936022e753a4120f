//go:build !linux

package netio

import (
	"errors"
	"syscall"
	"time"
)

// Only Linux has loops. Elsewhere no poller can be made, so the methods are never called.

const pollerDescriptors = 0

type poller struct{}

type event struct{}

func newPoller() (*poller, error)                      { return nil, errors.ErrUnsupported }
func duplicate(syscall.Conn) (int, error)              { return 0, errors.ErrUnsupported }
func (*poller) change(int, readiness, readiness) error { return errors.ErrUnsupported }
func (*poller) wait(time.Duration) []event             { return nil }
func (*poller) park() error                            { return errors.ErrUnsupported }
func (*poller) interrupt()                             {}
func (*poller) close()                                 {}
func (event) fd() int                                  { return -1 }
func (event) readiness() readiness                     { return 0 }
