// Package geohash turns places on Earth into the scores of a sorted set, as Redis
// does, and finds the scores that a search must look at.
//
// A score interleaves 26 bits each of longitude and latitude. So the places within
// one cell of a grid, at any fineness, have one range of scores.
package geohash

import "math"

// A Point is a place, in degrees.
type Point struct{ Longitude, Latitude float64 }

const (
	maxLongitude = 180
	maxLatitude  = 85.05112878 // the edge of a square Mercator map
	maxDepth     = 26
)

// Valid reports whether the point can have a score.
func (p Point) Valid() bool {
	return math.Abs(p.Longitude) <= maxLongitude && math.Abs(p.Latitude) <= maxLatitude
}

// Score returns the score of a valid point.
func (p Point) Score() float64 { return float64(cellOf(p, maxDepth).bits()) }

// Text returns the standard geohash of a valid point. Unlike a score, that reaches
// the poles. Its eleventh character is always 0.
func (p Point) Text() string {
	const alphabet = "0123456789bcdefghjkmnpqrstuvwxyz"
	bits := cell{stripOf(p.Longitude, maxLongitude, maxDepth), stripOf(p.Latitude, 90, maxDepth), maxDepth}.bits()
	var text []byte
	for shift := 2*maxDepth - 5; shift >= 0; shift -= 5 {
		text = append(text, alphabet[bits>>shift%32])
	}
	return string(text) + "0"
}

// Bits returns a score as an integer. Any sorted set may be read as places, and Go
// leaves the conversion of other scores to the processor: this is that of x86.
func Bits(score float64) uint64 {
	switch {
	case score >= 1<<64:
		return 0
	case score < 0:
		return uint64(int64(max(score, math.MinInt64)))
	}
	return uint64(score)
}

// PointOf returns the middle of the cell that a score stands for. It is valid.
func PointOf(score float64) Point {
	bits := Bits(score)
	b := cell{gather(bits >> 1), gather(bits), maxDepth}.bounds()
	return Point{min((b.west+b.east)/2, maxLongitude), min((b.south+b.north)/2, maxLatitude)}
}

// A cell is a part of a map that has been halved, both ways, depth times. A point
// on the east or north edge of the map lies in a cell just beyond it.
type cell struct {
	x, y  uint32
	depth int
}

func cellOf(p Point, depth int) cell {
	return cell{stripOf(p.Longitude, maxLongitude, depth), stripOf(p.Latitude, maxLatitude, depth), depth}
}

// stripOf returns which of 2^depth strips from -limit to limit holds a coordinate.
func stripOf(degrees, limit float64, depth int) uint32 {
	return uint32((degrees + limit) / (2 * limit) * float64(int(1)<<depth))
}

// edgeOf returns where a strip begins. The conversion keeps the compiler from
// fusing the product with the sum, which would round otherwise.
func edgeOf(strip uint32, limit float64, depth int) float64 {
	return float64(float64(strip)/float64(int(1)<<depth)*(2*limit)) - limit
}

type bounds struct{ west, east, south, north float64 }

func (c cell) bounds() bounds {
	return bounds{
		edgeOf(c.x, maxLongitude, c.depth), edgeOf(c.x+1, maxLongitude, c.depth),
		edgeOf(c.y, maxLatitude, c.depth), edgeOf(c.y+1, maxLatitude, c.depth),
	}
}

// moved returns the cell so many to the east and north. The map wraps around.
func (c cell) moved(east, north int) cell {
	if east != 0 {
		c.x = (c.x + uint32(east)) % (1 << c.depth)
	}
	if north != 0 {
		c.y = (c.y + uint32(north)) % (1 << c.depth)
	}
	return c
}

func (c cell) bits() uint64 { return spread(c.x)<<1 | spread(c.y) }

// lanes[i] has runs of 2^i ones, with as many zeros between them.
var lanes = [...]uint64{
	0x5555555555555555, 0x3333333333333333, 0x0f0f0f0f0f0f0f0f,
	0x00ff00ff00ff00ff, 0x0000ffff0000ffff, 0x00000000ffffffff,
}

// spread moves each bit to twice its position.
func spread(n uint32) uint64 {
	bits := uint64(n)
	for i := len(lanes) - 2; i >= 0; i-- {
		bits = (bits | bits<<(1<<i)) & lanes[i]
	}
	return bits
}

// gather undoes spread, and ignores the odd bits.
func gather(bits uint64) uint32 {
	bits &= lanes[0]
	for i, lane := range lanes[1:] {
		bits = (bits | bits>>(1<<i)) & lane
	}
	return uint32(bits)
}
