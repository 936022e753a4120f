package datacmd_test

import (
	"math"
	"strconv"
	"testing"
)

func TestGeoSearchesFindWhatRedisFindsInItsOrder(t *testing.T) {
	t.Parallel()
	d := newDuel(t)
	format := func(f float64) string { return strconv.FormatFloat(f, 'g', -1, 64) }
	for round := range 40 {
		// Places lie within some degrees of a spot, which is often on an edge of the map.
		spread := math.Pow(10, 2.5-7*d.Float64()*d.Float64())
		longitude := []float64{-180, 0, 180, 360*d.Float64() - 180}[min(d.IntN(6), 3)]
		latitude := []float64{-85, 0, 85, 170*d.Float64() - 85}[min(d.IntN(6), 3)]
		point := func() (string, string) {
			return format(math.Remainder(longitude+spread*(2*d.Float64()-1), 360)),
				format(max(-85.05112878, min(latitude+spread*(2*d.Float64()-1), 85.05112878)))
		}
		size := func() string { return format(spread * 250 * d.Float64() * d.Float64()) }

		key := strconv.Itoa(round)
		add := []string{"GEOADD", key}
		for i := range 150 {
			x, y := point()
			add = append(add, x, y, strconv.Itoa(i))
		}
		d.agree(add...)
		d.agree("ZRANGE", key, "0", "-1", "WITHSCORES")
		for range 20 {
			x, y := point()
			member, unit := d.number(0, 150), d.oneOf("km", "mi")
			d.agree("GEOHASH", key, member)
			d.agree("GEODIST", key, member, d.number(0, 150), unit)
			d.agree("GEORADIUS", key, x, y, size(), unit, "WITHDIST", "WITHHASH")
			d.agree("GEORADIUSBYMEMBER", key, member, size(), unit, "COUNT", d.number(1, 20), "ANY", "WITHCOORD")
			d.agree("GEOSEARCH", key, "FROMLONLAT", x, y, "BYBOX", size(), size(), unit)
			d.agree("GEOSEARCH", key, "FROMLONLAT", x, y, "BYBOX", size(), size(), unit, d.oneOf("ASC", "DESC"))
		}
	}
}
