package options

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/txn/command"
)

// ParseSet splits the arguments of SENTINEL SET into options, each with its values.
func ParseSet(args []string) (changes [][]string, err error) {
	var m config.Monitor
	for len(args) > 0 {
		option, length := strings.ToLower(args[0]), 2
		if option == "rename-command" {
			length = 3
		}
		unknown := fmt.Errorf("ERR Unknown option or number of arguments for SENTINEL SET '%s'", command.Excerpt(args[0]))
		switch {
		case len(args) < length || option == addressOption:
			return nil, unknown
		case option == "notification-script" || option == "client-reconfig-script":
			return nil, errors.New("ERR Reconfiguration of scripts path is denied for security reasons. " +
				"Check the deny-scripts-reconfig configuration directive in your Sentinel configuration")
		case option == "rename-command": // this and the next have no effect, as in a file
		case option == "master-reboot-down-after-period":
			_, err = command.ParseIntIn(args[1], 0, math.MaxInt64)
		case hasKey(m.Options(), option):
			err = m.Set(option, args[1])
		default:
			return nil, unknown
		}
		if err != nil {
			return nil, fmt.Errorf("ERR Invalid argument '%s' for SENTINEL SET '%s'", command.Excerpt(args[1]), args[0])
		}
		changes, args = append(changes, slices.Concat([]string{option}, args[1:length])), args[length:]
	}
	return changes, nil
}
