package cluster

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/cluster/internal/sentinel/events"
	"github.com/moonsett/moonsett/cluster/internal/sentinel/options"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/txn/command"
)

func isPassword(option string) bool {
	return strings.EqualFold(option, "auth-pass") || strings.EqualFold(option, "sentinel-pass")
}

func redactPasswords(args []string) {
	for i := len(args) - 1; i > 0; i-- {
		if isPassword(args[i-1]) {
			args[i] = "(redacted)"
		}
	}
}

// reconfigure runs a command's change under the sentinel's mu, and replies once a round has acted on it.
func (n *Node) reconfigure(call *command.Call, change func() error) error {
	n.sentinel.mu.Lock()
	err := change()
	n.sentinel.mu.Unlock()
	if err != nil {
		return err
	}
	n.watchNow()
	return call.OK()
}

func unsaved(err error) error { return fmt.Errorf("ERR Failed to save config: %w", err) }

func (n *Node) addMonitor(call *command.Call) error {
	m, err := n.parseMonitor(call.Args[2], call.Args[3], call.Args[4], call.Args[5])
	if err != nil {
		return err
	}
	return n.reconfigure(call, func() error {
		switch v := n.view.Load(); {
		case n.monitor(m.Name) != nil:
			return errors.New("ERR Duplicate master name.")
		case !call.Config.Sentinel.Only && (len(n.monitors()) > 0 || v.shard.ID != "" && v.shard.ID != m.Name):
			return errors.New("ERR A server that holds data can monitor only its own primary")
		}
		if err := n.sentinel.options.AddMonitor(m); err != nil {
			return unsaved(err)
		}
		n.setWatchError(m.Name, nil)
		n.emitMonitorLocked(n.view.Load(), m)
		return nil
	})
}

func (n *Node) parseMonitor(name, host, port, quorum string) (config.Monitor, error) {
	m := config.NewMonitor(name)
	count, quorumErr := command.ParseIntIn(quorum, math.MinInt64, math.MaxInt32)
	number, portErr := command.ParseInt(port)
	switch {
	case quorumErr != nil:
		return m, errors.New("ERR Invalid quorum")
	case portErr != nil:
		return m, errors.New("ERR Invalid port")
	case count < 1:
		return m, errors.New("ERR Quorum must be 1 or greater.")
	case !n.mayMonitor(host):
		return m, errors.New("ERR Invalid IP address or hostname specified")
	case number < 1 || number > math.MaxUint16:
		return m, errors.New("ERR Invalid port number.")
	case !config.IsMonitorName(name):
		return m, errors.New("ERR The name of a primary must be one word, without a comma or an equals sign")
	}
	m.Address, m.Quorum = net.JoinHostPort(host, port), count
	return m, nil
}

func (n *Node) mayMonitor(host string) bool {
	if net.ParseIP(host) != nil {
		return true
	}
	ctx, cancel := context.WithTimeout(n.running, watchTimeout)
	defer cancel()
	return n.host.Settings().Sentinel.ResolveHostnames && config.IsHost(host) && len(resolve(ctx, host)) > 0
}

func (n *Node) removeMonitor(call *command.Call) error {
	name := call.Args[2]
	return n.reconfigure(call, func() error {
		if n.monitor(name) == nil {
			return errNoSuchPrimary
		}
		primary := n.snapshotOf(n.view.Load(), name).PrimaryPayload()
		if err := n.sentinel.options.RemoveMonitor(name); err != nil {
			return unsaved(err)
		}
		n.emit(name, events.Event{Channel: "-monitor", Payload: primary})
		n.setWatchError(name, nil)
		n.sentinel.began.Delete(name)
		delete(n.sentinel.published, name)
		return nil
	})
}

// setMonitor sets all of the options or none.
func (n *Node) setMonitor(call *command.Call) error {
	name := call.Args[2]
	return n.reconfigure(call, func() error {
		if n.monitor(name) == nil {
			return errNoSuchPrimary
		}
		changes, err := options.ParseSet(call.Args[3:])
		if err != nil {
			return err
		}
		if err := n.sentinel.options.Set(name, changes); err != nil {
			return unsaved(err)
		}
		n.setWatchError(name, nil)
		primary := n.snapshotOf(n.view.Load(), name).PrimaryPayload()
		for _, change := range changes {
			if isPassword(change[0]) {
				change[1] = "******"
			}
			n.emit(name, events.Event{Channel: "+set", Payload: primary + " " + strings.Join(change, " ")})
		}
		return nil
	})
}

// configOptions are those of SENTINEL CONFIG, in Redis's order.
var configOptions = []string{"resolve-hostnames", "announce-hostnames", "announce-ip", "announce-port", "sentinel-user", "sentinel-pass"}

func (n *Node) configureSentinel(call *command.Call) error {
	args := call.Args[3:]
	switch verb := command.Keyword(call.Args[2]); {
	case verb == "GET" && len(args) == 1:
		var fields []any
		values := call.Config.Sentinel.Options()
		for _, option := range configOptions {
			if glob.Match(strings.ToLower(args[0]), option) {
				fields = append(fields, option, values[option])
			}
		}
		writeFields(call.Reply, fields...)
		return nil
	case verb != "SET" || len(args) != 2:
		return errors.New("ERR Only SENTINEL CONFIG GET <option> / SET <option> <value> are supported.")
	}
	option := strings.ToLower(args[0])
	if !slices.Contains(configOptions, option) {
		return fmt.Errorf("ERR Invalid argument '%s' to SENTINEL CONFIG SET", command.Excerpt(args[0]))
	}
	if new(config.Sentinel).Set(option, args[1]) != nil {
		return fmt.Errorf("ERR Invalid value '%s' to SENTINEL CONFIG SET '%s'", command.Excerpt(args[1]), args[0])
	}
	if err := n.changeOptions(func(o *options.Store) error { return o.SetOwn(option, args[1]) }); err != nil {
		return unsaved(err)
	}
	return call.OK()
}

func (n *Node) flushOptions(call *command.Call) error {
	if err := n.changeOptions((*options.Store).Flush); err != nil {
		return unsaved(err)
	}
	return call.OK()
}
