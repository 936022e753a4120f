package hll

import "math"

// A Union holds the highest of each register among several values. The zero value
// is empty.
type Union struct {
	registers [numRegisters]uint8
	dense     bool
}

// Add adds a whole value, whose header has been checked.
func (u *Union) Add(value string) error {
	if Header(value).Dense() {
		u.addDense(value[HeaderSize:])
		return nil
	}
	return u.addSparse(value[HeaderSize:])
}

func (u *Union) addDense(data string) {
	u.dense = true
	// Three bytes hold four registers.
	for index := 0; len(data) >= 3; data = data[3:] {
		group := uint32(data[0]) | uint32(data[1])<<8 | uint32(data[2])<<16
		for range 4 {
			u.registers[index] = max(u.registers[index], uint8(group&registerMask))
			index, group = index+1, group>>registerBits
		}
	}
}

func (u *Union) addSparse(data string) error {
	rest := u.registers[:]
	for len(data) > 0 {
		r, size := readRun(data)
		if size == 0 || r.length > len(rest) {
			return ErrCorrupt
		}
		for i := 0; i < r.length && r.value > 0; i++ {
			rest[i] = max(rest[i], r.value)
		}
		data, rest = data[size:], rest[r.length:]
	}
	if len(rest) > 0 {
		return ErrCorrupt
	}
	return nil
}

// Count estimates the number of distinct elements, by the improved estimator of
// "New cardinality estimation algorithms for HyperLogLog sketches" (2017).
//
// Conversions to float64 keep the compiler from fusing a product with a sum, which
// would make counts depend on the processor.
func (u *Union) Count() int64 {
	const m = numRegisters
	var histogram [registerMask + 1]int
	for _, value := range &u.registers {
		histogram[value]++
	}
	sum := float64(m * tau(1-float64(histogram[rankBits+1])/m))
	for value := rankBits; value > 0; value-- {
		sum = (sum + float64(histogram[value])) / 2
	}
	sum += float64(m * sigma(float64(histogram[0])/m))
	if estimate := math.Round(m * m / (2 * math.Ln2) / sum); estimate < math.MaxInt64 {
		return int64(estimate)
	}
	return math.MinInt64 // Redis's answer to registers that were forged to be this high
}

// sigma corrects for the share of registers that are zero.
func sigma(share float64) float64 {
	if share == 1 {
		return math.Inf(1)
	}
	for sum, weight := share, 1.0; ; weight *= 2 {
		share *= share
		next := sum + float64(share*weight)
		if next == sum {
			return sum
		}
		sum = next
	}
}

// tau corrects for full registers, given the share of the others.
func tau(share float64) float64 {
	if share == 0 {
		return 0
	}
	for sum, weight := 1-share, 0.5; ; weight /= 2 {
		share = math.Sqrt(share)
		next := sum - float64((1-share)*(1-share)*weight)
		if next == sum {
			return sum / 3
		}
		sum = next
	}
}
