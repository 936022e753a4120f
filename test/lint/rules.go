//go:build ruleguard

// Package gorules holds the project's own rules for gocritic's ruleguard check.
package gorules

import "github.com/quasilyte/go-ruleguard/dsl"

// hiddenAssignment keeps the head of an if or a switch to its test, and what that test reads.
func hiddenAssignment(m dsl.Matcher) {
	const advice = "the test does not read this assignment: give it a line of its own"

	m.Match(
		`if $x = $_; $test { $*_ }`,
		`if $x = $_; $test { $*_ } else { $*_ }`,
		`if $x = $_; $test { $*_ } else if $*_ { $*_ }`,
		`if $x := $_; $test { $*_ }`,
		`if $x := $_; $test { $*_ } else { $*_ }`,
		`if $x += $_; $test { $*_ }`,
		`if $x -= $_; $test { $*_ }`,
		`switch $x = $_; $test { $*_ }`,
		`switch $x := $_; $test { $*_ }`,
	).Where(!m["test"].Contains(`$x`)).Report(advice)

	m.Match(
		`if $x, $y = $_, $_; $test { $*_ }`,
		`if $x, $y = $_, $_; $test { $*_ } else { $*_ }`,
		`if $x, $y := $_, $_; $test { $*_ }`,
		`if $x, $y := $_, $_; $test { $*_ } else { $*_ }`,
	).Where(!m["test"].Contains(`$x`) || !m["test"].Contains(`$y`)).Report(advice)

	m.Match(
		`if $x, $y = $_; $test { $*_ }`,
		`if $x, $y := $_; $test { $*_ }`,
	).Where(!m["test"].Contains(`$x`) && !m["test"].Contains(`$y`)).Report(advice)
}
