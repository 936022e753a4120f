// Package rpc carries calls from one node to another, as JSON over a connection to the port for
// clients. It knows nothing of who may call: its user dials, and authenticates both ends.
package rpc

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"

	"github.com/moonsett/moonsett/internal/task"
)

// A Method is the name of a call on the wire, with the types of its request and result. A call may be
// delivered twice, so handlers must be idempotent.
type Method[Request, Result any] string

// A Callee carries out calls: a Conn, a Pool, or the node's own Handlers.
type Callee interface {
	Exchange(ctx context.Context, method string, request, result any) error
}

// Call sends a request to c, and waits for the result.
func (m Method[Request, Result]) Call(ctx context.Context, c Callee, request Request) (result Result, err error) {
	err = c.Exchange(ctx, string(m), request, &result)
	return result, err
}

// Handlers holds the functions that answer calls, by the method's name.
type Handlers map[string]func(ctx context.Context, request []byte) (any, error)

// Handle registers the function that answers the method.
func (m Method[Request, Result]) Handle(all Handlers, handler func(context.Context, Request) (Result, error)) {
	all[string(m)] = func(ctx context.Context, text []byte) (any, error) {
		var request Request
		if err := json.Unmarshal(text, &request); err != nil {
			return nil, err
		}
		return handler(ctx, request)
	}
}

// None is the request or result of a method that needs none.
type None struct{}

// A Refusal is an error that the callee has returned. After any other error, the call may or may not
// have been carried out.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// IsRefusal reports whether err is or wraps a Refusal.
func IsRefusal(err error) bool {
	_, ok := errors.AsType[Refusal](err)
	return ok
}

// An Envelope is a call or a result on the wire.
type Envelope[Body any] struct {
	Method string `json:",omitempty"`
	Error  string `json:",omitempty"`
	Body   Body
}

// dispatch runs the handler of a call, and returns the reply to send.
func (all Handlers) dispatch(ctx context.Context, call Envelope[json.RawMessage]) (reply Envelope[any]) {
	// A request may come from any client and hold anything, so a panic must not end the process.
	defer func() {
		if p := recover(); p != nil {
			reply = Envelope[any]{Error: fmt.Sprint("ERR internal error: ", p)}
		}
	}()
	handler := all[call.Method]
	if handler == nil {
		return Envelope[any]{Error: fmt.Sprintf("ERR unknown method %.32q", call.Method)}
	}
	result, err := handler(ctx, call.Body)
	if err != nil {
		return Envelope[any]{Error: err.Error()}
	}
	return Envelope[any]{Body: result}
}

// Exchange runs a call in this process. Its values pass through JSON, as those of a remote call do.
func (all Handlers) Exchange(ctx context.Context, method string, request, result any) error {
	text, err := json.Marshal(request)
	if err != nil {
		return err
	}
	reply := all.dispatch(ctx, Envelope[json.RawMessage]{Method: method, Body: text})
	if reply.Error != "" {
		return Refusal(reply.Error)
	}
	if text, err = json.Marshal(reply.Body); err != nil {
		return err
	}
	return json.Unmarshal(text, result)
}

// CallAll calls nodes in parallel, and yields the results that arrive before ctx is done. Calls that
// fail are left out.
func CallAll[Result any](
	ctx context.Context, workers *task.Group, m Method[None, Result], nodes []string, callee func(node string) Callee,
) iter.Seq2[string, Result] {
	type reply struct {
		node   string
		result Result
		err    error
	}
	return func(yield func(string, Result) bool) {
		replies := make(chan reply, len(nodes))
		asked := 0
		for _, node := range nodes {
			started := workers.Start(func() {
				result, err := m.Call(ctx, callee(node), None{})
				replies <- reply{node, result, err}
			})
			if started {
				asked++
			}
		}
		for range asked {
			if r := <-replies; r.err == nil && !yield(r.node, r.result) {
				return
			}
		}
	}
}
