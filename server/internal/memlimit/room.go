// Package memlimit keeps the process within the memory that the system allows it, and tunes
// Go's collector.
package memlimit

import (
	"fmt"
	"io/fs"
	"math"
	"os"
	"path"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/resp"
)

// Uncapped is the heap's room when nothing limits the process's memory.
const Uncapped = math.MaxInt64

// HeapRoom returns how large the heap can safely grow under the caps that the
// system puts on the process. Those are read once.
func HeapRoom() int64 { return heapRoom() }

var heapRoom = sync.OnceValue(func() int64 {
	const least = 32 << 20
	return max(min(roomInAddressSpace(), roomInCgroup(os.DirFS("/"))), least)
})

// FitHeapToCap tells Go's collector of a cap on memory, as from ulimit -v
// or a container. It would otherwise let garbage fill it, and the process would die.
// GOMEMLIMIT takes precedence.
func FitHeapToCap() {
	room := HeapRoom() // measured now, before the data takes any
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(room)
	}
}

// MaxReply is the size past which a reply takes no further string.
func MaxReply() int64 { return min(resp.MaxReply, HeapRoom()/4) }

// A ConfigFitter lowers the limits on strings, requests and transactions to what
// the heap has room for. It is safe for concurrent use.
type ConfigFitter struct{ last atomic.Pointer[fittedConfig] }

type fittedConfig struct{ given, fitted *config.Config }

// Fit returns cfg, or a copy with lower limits.
func (f *ConfigFitter) Fit(cfg *config.Config) *config.Config {
	// A transaction may write twice its size, and that is copied several times on
	// its way to the disk.
	most := HeapRoom() / 12
	if max(cfg.ProtoMaxBulkLen, cfg.ClientQueryBufferLimit) <= most {
		return cfg
	}
	if last := f.last.Load(); last != nil && last.given == cfg {
		return last.fitted
	}
	fitted := *cfg
	fitted.ProtoMaxBulkLen, fitted.ClientQueryBufferLimit = min(cfg.ProtoMaxBulkLen, most), min(cfg.ClientQueryBufferLimit, most)
	f.last.Store(&fittedConfig{cfg, &fitted})
	return &fitted
}

func roomInAddressSpace() int64 {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_AS, &limit) != nil || limit.Cur >= math.MaxInt64 {
		return Uncapped
	}
	var pages int64
	statm, _ := os.ReadFile("/proc/self/statm") // only Linux has it, or enforces the limit
	if _, err := fmt.Sscan(string(statm), &pages); err != nil {
		return Uncapped
	}
	// The rest is for threads, the store's mappings, gaps between large objects, and
	// what is allocated while the collector runs.
	return (int64(limit.Cur) - pages*int64(os.Getpagesize())) / 3
}

// roomInCgroup finds the lowest limit on the process's cgroup and those above it.
// A container may see its own group at the top, whatever its path says.
func roomInCgroup(root fs.FS) int64 {
	const none = 1 << 62 // version 1 shows a number near 2^63
	lowest := int64(none)
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // only Linux has it
	for line := range strings.Lines(string(groups)) {
		_, line, _ = strings.Cut(strings.TrimSpace(line), ":")
		controllers, group, _ := strings.Cut(line, ":")
		// Above memory.high the process is not killed, but slowed until it is of no use.
		mount, files := "sys/fs/cgroup", []string{"memory.max", "memory.high"}
		if slices.Contains(strings.Split(controllers, ","), "memory") {
			mount, files = "sys/fs/cgroup/memory", []string{"memory.limit_in_bytes"}
		} else if controllers != "" {
			continue
		}
		for dir := path.Join(mount, group); strings.HasPrefix(dir, mount); dir = path.Dir(dir) {
			for _, file := range files {
				text, _ := fs.ReadFile(root, path.Join(dir, file)) // not every level has one
				if limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil {
					lowest = min(lowest, limit)
				}
			}
		}
	}
	if lowest == none {
		return Uncapped
	}
	// The rest is for the kernel's buffers and the store's mappings.
	return lowest / 10 * 9
}
