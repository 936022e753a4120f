package main

import (
	"slices"
	"strings"
	"testing"
)

func TestEachServerTakesEachPlaceAndFollowsEachOther(t *testing.T) {
	const servers = 4
	places, successions := map[[2]int]bool{}, map[[2]int]bool{}
	for round := range servers {
		order := turns(servers, round)
		for place, s := range order {
			places[[2]int{place, s}] = true
			if place > 0 {
				successions[[2]int{order[place-1], s}] = true
			}
		}
	}
	if len(places) != servers*servers || len(successions) != servers*(servers-1) {
		t.Errorf("%d places and %d successions", len(places), len(successions))
	}
	if order := turns(3, 1); !slices.Equal(order, []int{1, 2, 0}) {
		t.Errorf("three go in the order %v", order)
	}
}

func TestRatioIsToThePeerWithTheBestMedian(t *testing.T) {
	servers := []server{{name: "ours"}, {name: "lucky"}, {name: "steady"}}
	figures := [][]float64{{8, 8, 8}, {1, 100, 2}, {4, 4, 4}}
	for g, want := range map[goal]string{
		higher: "8.00, steady       4.00, ratio 2.000 (lucky: 2.00)\n",
		lower:  "8.00, lucky       2.00, ratio 4.000 (steady: 4.00)\n",
	} {
		if got := strings.TrimLeft(line{goal: g}.format(servers, figures), " "); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
