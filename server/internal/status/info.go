package status

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/txn/command"
)

// A section is one part of INFO. It shows only figures that mean something here, so some
// of Redis's fields are absent.
type section struct {
	title string
	needs Details
	traits
	write func(*infoText, *Snapshot)
}

// The traits of a section say when it is shown.
type traits uint8

const (
	byDefault    traits = 1 << iota
	whileLoading        // it needs no data
	onSentinel          // a sentinel without data has it too
	onlyWatching        // only a server that watches primaries has it
)

var sections = []section{
	{"Server", 0, byDefault | onSentinel | whileLoading, serverInfo},
	{"Clients", PerClient, byDefault | onSentinel, clientsInfo},
	{"Memory", PerClient, byDefault, memoryInfo},
	{"Persistence", OnDisk, byDefault | whileLoading, persistenceInfo},
	{"Stats", 0, byDefault | onSentinel, statsInfo},
	{"Replication", 0, byDefault, replicationInfo},
	{"CPU", 0, byDefault | onSentinel, cpuInfo},
	{"Modules", 0, byDefault, func(*infoText, *Snapshot) {}},
	{"Commandstats", PerCommand, 0, commandInfo},
	{"Errorstats", 0, byDefault, errorInfo},
	{"Cluster", 0, byDefault, clusterInfo},
	{"Keyspace", inTransaction, byDefault, keyspaceInfo},
	{"Sentinel", AsSentinel, byDefault | onSentinel | onlyWatching, sentinelInfo},
}

func (t traits) has(wanted traits) bool { return t&wanted != 0 }

// appliesTo reports whether the server has the section at all.
func (s section) appliesTo(cfg *config.Config, loading bool) bool {
	switch {
	case loading:
		return s.has(whileLoading)
	case cfg.Sentinel.Only:
		return s.has(onSentinel)
	}
	return !s.has(onlyWatching) || len(cfg.Sentinel.Monitors) > 0
}

// InfoCommand returns INFO.
func InfoCommand(take Source) *command.Command {
	const flags = command.Always | command.Nondeterministic | command.NeedsNoData | command.OnSentinel
	return &command.Command{
		Name: "info", Arity: -1, Flags: flags, Categories: command.CatDangerous, Run: command.On(take.info),
		Syntax: "[section ...]", Summary: "Describes the server.",
	}
}

// A Client is whoever sends INFO.
type Client interface {
	// PublishStatus brings up to date what a snapshot shows of the client itself.
	PublishStatus()
}

func (take Source) info(c Client, call *command.Call) error {
	loading := call.Tx == nil
	chosen, details := chooseSections(call, loading)
	if details&PerClient != 0 {
		c.PublishStatus()
	}
	if details&inTransaction != 0 && call.Source != command.FromClient {
		call.Tx.LockAll() // as for DBSIZE
	}
	snapshot := take(details)
	snapshot.Loading = loading
	if details&inTransaction != 0 {
		snapshot.Databases = call.Tx.Totals()
	}
	var text infoText
	for _, s := range chosen {
		if text.Len() > 0 {
			text.WriteString("\r\n")
		}
		text.WriteString("# " + s.title + "\r\n")
		s.write(&text, snapshot)
	}
	call.Reply.Verbatim("txt", text.String())
	return nil
}

// chooseSections returns those that a call asks for, and what they need.
func chooseSections(call *command.Call, loading bool) (chosen []section, details Details) {
	wanted := map[string]bool{"DEFAULT": len(call.Args) == 1}
	for _, arg := range call.Args[1:] {
		wanted[command.Keyword(arg)] = true
	}
	for _, s := range sections {
		asked := wanted[strings.ToUpper(s.title)] || wanted["ALL"] || wanted["EVERYTHING"] || wanted["DEFAULT"] && s.has(byDefault)
		if asked && s.appliesTo(call.Config, loading) {
			chosen = append(chosen, s)
			details |= s.needs
		}
	}
	return chosen, details
}

type infoText struct{ strings.Builder }

// add writes a field. A bool is shown as 0 or 1.
func (t *infoText) add(name string, value any) {
	if set, ok := value.(bool); ok {
		value = 0
		if set {
			value = 1
		}
	}
	t.WriteString(name + ":" + strings.NewReplacer("\r", " ", "\n", " ").Replace(fmt.Sprint(value)) + "\r\n")
}

// addBytes writes a size, and again for people to read.
func (t *infoText) addBytes(name string, bytes int64) {
	t.add(name, bytes)
	human, size := strconv.FormatInt(bytes, 10)+"B", float64(bytes)
	for _, unit := range "KMGTP" {
		if size /= 1024; size >= 1 {
			human = fmt.Sprintf("%.2f%c", size, unit)
		}
	}
	t.add(name+"_human", human)
}
