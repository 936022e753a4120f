package geohash

import (
	"math"
	"slices"
)

const (
	earthRadius = 6372797.560856 // in metres
	halfEquator = 20037726.37
	degree      = math.Pi / 180
)

// Distance returns the metres between two points, on a sphere.
func Distance(a, b Point) float64 {
	across := math.Sin((radians(b.Longitude) - radians(a.Longitude)) / 2)
	if across == 0 {
		return distanceNorth(a, b)
	}
	from, to := radians(a.Latitude), radians(b.Latitude)
	up := math.Sin((to - from) / 2)
	haversine := float64(up*up) + float64(math.Cos(from)*math.Cos(to)*across*across)
	return 2 * earthRadius * math.Asin(min(math.Sqrt(haversine), 1))
}

func distanceNorth(a, b Point) float64 {
	return earthRadius * math.Abs(radians(b.Latitude)-radians(a.Latitude))
}

func radians(degrees float64) float64 { return float64(degrees * degree) }

// An Area is a circle around a valid point, or else a box. Its sizes are in metres.
type Area struct {
	Center        Point
	Radius        float64
	Box           bool
	Width, Height float64
}

// Holds reports whether p is in the area, and if so how far from its center.
func (a *Area) Holds(p Point) (distance float64, ok bool) {
	if a.Box && (distanceNorth(p, a.Center) > a.Height/2 || Distance(p, Point{a.Center.Longitude, p.Latitude}) > a.Width/2) {
		return 0, false
	}
	distance = Distance(a.Center, p)
	return distance, a.Box || distance <= a.Radius
}

// A Range is the scores from one up to another.
type Range struct{ From, To float64 }

// neighbours are steps east and north. Their order is that of unsorted results.
var neighbours = [...]struct{ east, north int }{{0, 0}, {0, 1}, {0, -1}, {1, 0}, {-1, 0}, {1, 1}, {-1, 1}, {1, -1}, {-1, -1}}

// Ranges returns the scores of a cell about as large as the area, and of those of
// its eight neighbours that the area reaches into.
func (a *Area) Ranges() (ranges []Range) {
	reach, middle := a.bounds(), cellOf(a.Center, a.depth())
	if middle.depth > 1 && !middle.surrounds(reach) {
		middle = cellOf(a.Center, middle.depth-1)
	}
	own := middle.bounds()
	for _, step := range neighbours {
		needless := step.east < 0 && own.west < reach.west || step.east > 0 && own.east > reach.east ||
			step.north < 0 && own.south < reach.south || step.north > 0 && own.north > reach.north
		if needless && middle.depth > 1 {
			continue
		}
		bits, shift := middle.moved(step.east, step.north).bits(), 2*(maxDepth-middle.depth)
		if r := (Range{float64(bits << shift), float64((bits + 1) << shift)}); !slices.Contains(ranges, r) {
			ranges = append(ranges, r)
		}
	}
	return ranges
}

// surrounds reports whether the cell's neighbours reach as far as b.
func (c cell) surrounds(b bounds) bool {
	lower, upper := c.moved(-1, -1).bounds(), c.moved(1, 1).bounds()
	return !(lower.west > b.west || lower.south > b.south || upper.east < b.east || upper.north < b.north)
}

// bounds measures the area's width along the edge that is nearer to a pole.
func (a *Area) bounds() bounds {
	across, up := a.Radius, a.Radius
	if a.Box {
		across, up = a.Width/2, a.Height/2
	}
	x, y := a.Center.Longitude, a.Center.Latitude
	dy := up / earthRadius / degree
	dx := across / earthRadius / math.Cos(radians(math.Abs(y)+dy)) / degree
	return bounds{x - dx, x + dx, y - dy, y + dy}
}

// depth guesses at which depth nine cells cover the area.
func (a *Area) depth() int {
	radius := a.Radius
	if a.Box {
		radius = math.Hypot(a.Width/2, a.Height/2)
	}
	if radius == 0 {
		return maxDepth
	}
	depth := -1
	for ; radius < halfEquator; radius *= 2 {
		depth++
	}
	// Cells grow narrow towards the poles.
	for _, latitude := range []float64{66, 80} {
		if math.Abs(a.Center.Latitude) > latitude {
			depth--
		}
	}
	return min(max(depth, 1), maxDepth)
}
