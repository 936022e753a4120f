//go:build long && !race

package durability

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

// A target is a system call and a kind of file in store-dir, which is a path with N for
// each number and X for each random part.
type target struct{ call, kind string }

func (at target) syncs() bool { return strings.HasSuffix(at.call, "sync") || at.call == "pwritev" }

// mapped is the kind for msync, which takes no path.
const mapped = "mapped"

var (
	tracedCall = regexp.MustCompile(`(?m)^\d+ +(\w+)\((.*)\) += .*$`)
	tracedPath = regexp.MustCompile(`[<"](/[^>"]*)`)
	onNewName  = regexp.MustCompile(`mkdir|O_EXCL|ENOENT`)

	randomPart = regexp.MustCompile(`[0-9a-f]*[a-f][0-9a-f]{15,}|\b[1-9]\d{5,}`)
	number     = regexp.MustCompile(`\d+`)
)

// targetsIn returns the file of each call in a trace, in order, and from storeDir. A call
// relative to an open folder counts as one on that folder, and a rename as one on the new name.
func targetsIn(trace, storeDir string) map[target][]string {
	files := map[target][]string{}
	for _, match := range tracedCall.FindAllStringSubmatch(trace, -1) {
		call, file := match[1], ""
		for _, path := range tracedPath.FindAllStringSubmatch(match[2], -1) {
			if rest, ok := strings.CutPrefix(path[1]+"/", storeDir+"/"); ok {
				file = filepath.Join(".", rest)
			}
		}
		if call == "msync" {
			file = mapped
		}
		// Nobody can name a random file to strace before it is made.
		if file != "" && (!randomPart.MatchString(filepath.Base(file)) || !onNewName.MatchString(match[0])) {
			at := target{call, number.ReplaceAllString(randomPart.ReplaceAllString(file, "X"), "N")}
			files[at] = append(files[at], file)
		}
	}
	return files
}

// pathsLike returns the exact paths that strace needs, for the files of a kind from first
// on, or for all. Numbers differ from run to run, so it goes well beyond last. A random name
// is known only if it already exists.
func pathsLike(storeDir, first, last string, all bool) []string {
	if first == "." {
		return []string{storeDir, storeDir + "/"} // the server writes it both ways
	}
	paths, lastNames := []string{storeDir}, strings.Split(last, "/")
	for i, name := range strings.Split(first, "/") {
		var longer []string
		for _, dir := range paths {
			longer = append(longer, namesLike(dir, name, lastNames[i], all)...)
		}
		paths = longer
	}
	return paths
}

func namesLike(dir, first, last string, all bool) (paths []string) {
	if randomPart.MatchString(first) {
		paths, _ = filepath.Glob(filepath.Join(dir, randomPart.ReplaceAllString(first, "*"))) // the pattern is sound
		return paths
	}
	digits := number.FindString(first)
	if digits == "" {
		return []string{filepath.Join(dir, first)}
	}
	from, _ := strconv.Atoi(digits)
	to, _ := strconv.Atoi(number.FindString(last))
	to = 3*max(from, to) + 8
	if all {
		from = 0
	}
	for n := from; n <= to; n++ {
		paths = append(paths, filepath.Join(dir, strings.Replace(first, digits, fmt.Sprintf("%0*d", len(digits), n), 1)))
	}
	return paths
}
