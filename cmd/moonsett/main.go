// Moonsett is a Redis-compatible server that keeps what it has acknowledged.
//
//	moonsett [config-file] [--directive value ...]
//
// For a build with plugins of your own, copy this file and add them to the list.
package main

import (
	"github.com/moonsett/moonsett/plugins/lock"
	"github.com/moonsett/moonsett/plugins/throttle"
	"github.com/moonsett/moonsett/server"
)

func main() {
	server.Main(server.Plugins(lock.Plugin(), throttle.Plugin()))
}
