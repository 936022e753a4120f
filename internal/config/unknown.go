package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// directiveNames returns the names that are worth suggesting.
func directiveNames() []string {
	names := []string{includeDirective, renameDirective, sentinelDirective, userDirective}
	for _, s := range Settings {
		names = append(names, s.Name)
		if s.Alias != "" {
			names = append(names, s.Alias)
		}
	}
	return names
}

func unknownDirective(name string, known []string) error {
	name = shown(name)
	near, _ := nearest(name, known)
	return fmt.Errorf("unknown directive %q; the nearest is %q", name, near)
}

// loneWord returns the error for a line of one word that is no directive. It repeats the word only
// if that was surely meant as one: it may be a password that has slipped off the line before.
func loneWord(word string, known []string) error {
	if _, edits := nearest(shown(word), known); edits > len(shown(word))/4 {
		return errors.New("a word stands alone, and is no directive")
	}
	return unknownDirective(word, known)
}

// shown returns as much of a mistyped directive as an error may repeat. The rest
// may be a password, as in requirepass=secret.
func shown(name string) string {
	const maxName = 64
	const nameBytes = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_."
	end := min(len(name)-len(strings.TrimLeft(name, nameBytes)), maxName)
	for _, s := range Settings {
		if i := strings.Index(strings.ToLower(name[:end]), s.Name); i >= 0 && s.Secret {
			end = i + len(s.Name)
		}
	}
	if end < len(name) {
		return name[:end] + cutMark
	}
	return name
}

const cutMark = "..."

// nearest returns the first of known that the fewest edits make of name.
func nearest(name string, known []string) (near string, edits int) {
	name = strings.ToLower(strings.TrimSuffix(name, cutMark))
	near = slices.MinFunc(known, func(a, b string) int { return editDistance(name, a) - editDistance(name, b) })
	return near, editDistance(name, near)
}

// editDistance counts the bytes to add, drop, change or swap to make b of a.
func editDistance(a, b string) int {
	// edits[i][j] is the answer for a[:i] and b[:j].
	edits := make([][]int, len(a)+1)
	for i := range edits {
		edits[i] = make([]int, len(b)+1)
		for j := range edits[i] {
			switch {
			case i == 0 || j == 0:
				edits[i][j] = i + j
			case a[i-1] == b[j-1]:
				edits[i][j] = edits[i-1][j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				edits[i][j] = 1 + min(edits[i-1][j], edits[i][j-1], edits[i-2][j-2])
			default:
				edits[i][j] = 1 + min(edits[i-1][j], edits[i][j-1], edits[i-1][j-1])
			}
		}
	}
	return edits[len(a)][len(b)]
}
