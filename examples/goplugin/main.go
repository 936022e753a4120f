// Goplugin is Moonsett with one more command. Run it as you would moonsett, then:
//
//	redis-cli SET apples 5
//	redis-cli STOCK.TAKE apples 2
package main

import (
	"errors"

	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/server"
)

var stock = plugins.Plugin{Name: "stock", Commands: []plugins.Command{{
	Name: "STOCK.TAKE", Arity: 3, Keys: plugins.Keys{First: 1}, Flags: plugins.Write, Run: take,
	Syntax: "key count", Summary: "Takes from a stock, unless there is too little.",
}}}

func take(c plugins.Call) (any, error) {
	reply, err := c.Do("DECRBY", c.Args()[1], c.Args()[2])
	if left, _ := reply.Int(); left < 0 {
		return nil, errors.New("SOLDOUT not enough in stock") // which undoes the DECRBY
	}
	return reply, err
}

func main() {
	server.Main(server.Plugins(stock))
}
