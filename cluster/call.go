package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net"

	"github.com/moonsett/moonsett/internal/task"
)

// A method is something that one node asks of another. Any call may be repeated.
type method[Request, Result any] string

// A callee is a link, or a member that is called over any.
type callee interface {
	exchange(ctx context.Context, method string, request, result any) error
}

func (m method[Request, Result]) call(ctx context.Context, c callee, request Request) (result Result, err error) {
	err = c.exchange(ctx, string(m), request, &result)
	return result, err
}

// methods holds what a node does when it is called, by the method's name.
type methods map[string]func(ctx context.Context, request []byte) (any, error)

func (m method[Request, Result]) handle(all methods, handler func(context.Context, Request) (Result, error)) {
	all[string(m)] = func(ctx context.Context, text []byte) (any, error) {
		var request Request
		if err := json.Unmarshal(text, &request); err != nil {
			return nil, err
		}
		return handler(ctx, request)
	}
}

// none is the request or result of a method that needs none.
type none struct{}

// A refusal is an error that the other node has returned. After any other, the call may
// or may not have been carried out.
type refusal string

func (r refusal) Error() string { return string(r) }

func isRefusal(err error) bool {
	_, ok := errors.AsType[refusal](err)
	return ok
}

// An envelope is a call or a result on the wire.
type envelope[Body any] struct {
	Method string `json:",omitempty"`
	Error  string `json:",omitempty"`
	Body   Body
}

func (l *link) exchange(ctx context.Context, method string, request, result any) error {
	reply := envelope[any]{Body: result}
	err := during(ctx, l, func() error {
		if err := l.out.Encode(envelope[any]{Method: method, Body: request}); err != nil {
			return err
		}
		return l.receive(&reply)
	})
	if err == nil && reply.Error != "" {
		return refusal(reply.Error)
	}
	return err
}

// answer carries out a call.
func (all methods) answer(ctx context.Context, call envelope[json.RawMessage]) (reply envelope[any]) {
	// A guest's request can hold anything, and no client may end the process.
	defer func() {
		if p := recover(); p != nil {
			reply = envelope[any]{Error: fmt.Sprint("ERR internal error: ", p)}
		}
	}()
	handler := all[call.Method]
	if handler == nil {
		return envelope[any]{Error: fmt.Sprintf("ERR unknown method %.32q", call.Method)}
	}
	result, err := handler(ctx, call.Body)
	if err != nil {
		return envelope[any]{Error: err.Error()}
	}
	return envelope[any]{Body: result}
}

// exchange lets a node call itself as it calls others.
func (all methods) exchange(ctx context.Context, method string, request, result any) error {
	text, err := json.Marshal(request)
	if err != nil {
		return err
	}
	reply := all.answer(ctx, envelope[json.RawMessage]{Method: method, Body: text})
	if reply.Error != "" {
		return refusal(reply.Error)
	}
	if text, err = json.Marshal(reply.Body); err != nil {
		return err
	}
	return json.Unmarshal(text, result)
}

// serveCalls answers the calls on nc in the background, until it fails or ctx is done.
func serveCalls(ctx context.Context, workers *task.Group, nc net.Conn, all methods, setBusy func(bool)) {
	hangUp := func() { _ = nc.Close() } // it holds nothing that could be lost
	started := workers.Start(func() {
		defer hangUp()
		defer context.AfterFunc(ctx, hangUp)()
		for l := newLink(nc); ; {
			var call envelope[json.RawMessage]
			if l.receive(&call) != nil {
				return
			}
			setBusy(true)
			if l.out.Encode(all.answer(ctx, call)) != nil {
				return
			}
			setBusy(false)
		}
	})
	if !started {
		hangUp()
	}
}

// callAll yields the results of those members that give one before ctx is done.
func callAll[Result any](ctx context.Context, g *group, m method[none, Result], nodes []string) iter.Seq2[string, Result] {
	type reply struct {
		node   string
		result Result
		err    error
	}
	return func(yield func(string, Result) bool) {
		replies, asked := make(chan reply, len(nodes)), 0
		for _, node := range nodes {
			started := g.workers.Start(func() {
				result, err := m.call(ctx, g.member(node), none{})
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
