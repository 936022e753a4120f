// Moonsett is a Redis-compatible server that keeps what it has acknowledged.
//
//	moonsett [config-file] [--directive value ...]
package main

import "github.com/moonsett/moonsett/server"

func main() {
	server.Main()
}
