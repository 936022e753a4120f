package lua51

import (
	"math"
	"math/rand/v2"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51/number"
)

func (vm *VM) mathLibrary() *lua.LTable {
	const radiansPerDegree = math.Pi / 180
	library := vm.library(functions{
		"abs":        unary(math.Abs),
		"acos":       unary(math.Acos),
		"asin":       unary(math.Asin),
		"atan":       unary(math.Atan),
		"atan2":      binary(math.Atan2),
		"ceil":       unary(math.Ceil),
		"cos":        unary(math.Cos),
		"cosh":       unary(math.Cosh),
		"deg":        unary(func(x float64) float64 { return x / radiansPerDegree }),
		"exp":        unary(math.Exp),
		"floor":      unary(math.Floor),
		"fmod":       binary(fmod),
		"frexp":      mathFrexp,
		"ldexp":      binary(func(x, y float64) float64 { return math.Ldexp(x, int(int32(truncate(y)))) }),
		"log":        unary(math.Log),
		"log10":      unary(log10),
		"max":        extreme(func(a, b float64) bool { return a > b }),
		"min":        extreme(func(a, b float64) bool { return a < b }),
		"mod":        binary(fmod),
		"modf":       mathModf,
		"pow":        binary(func(x, y float64) float64 { return number.Apply('^', x, y) }),
		"rad":        unary(func(x float64) float64 { return x * radiansPerDegree }),
		"random":     mathRandom,
		"randomseed": mathRandomSeed,
		"sin":        unary(math.Sin),
		"sinh":       unary(math.Sinh),
		"sqrt":       unary(math.Sqrt),
		"tan":        unary(math.Tan),
		"tanh":       unary(math.Tanh),
	})
	library.RawSetString("huge", lua.LNumber(math.Inf(1)))
	library.RawSetString("pi", lua.LNumber(math.Pi))
	return library
}

func unary(f func(float64) float64) lua.LGFunction {
	return func(L *lua.LState) int { return push(L, lua.LNumber(f(CheckNumber(L, 1)))) }
}

func binary(f func(x, y float64) float64) lua.LGFunction {
	return func(L *lua.LState) int {
		y := CheckNumber(L, 2) // Redis complains of this one first
		return push(L, lua.LNumber(f(CheckNumber(L, 1), y)))
	}
}

func extreme(beats func(a, b float64) bool) lua.LGFunction {
	return func(L *lua.LState) int {
		best := CheckNumber(L, 1)
		for i := 2; i <= L.GetTop(); i++ {
			if n := CheckNumber(L, i); beats(n, best) {
				best = n
			}
		}
		return push(L, lua.LNumber(best))
	}
}

func fmod(x, y float64) float64 {
	switch {
	case math.IsNaN(x) || math.IsNaN(y):
		return x + y
	case y == 0 || math.IsInf(x, 0):
		return number.Invalid()
	}
	return math.Mod(x, y)
}

// log10 is exact for powers of ten, as C's is. Go's gives 2.9999999999999996 for 1000.
func log10(x float64) float64 {
	log := math.Log10(x)
	if whole := math.Round(log); math.Abs(whole) < 300 && math.Pow10(int(whole)) == x {
		return whole
	}
	return log
}

func mathFrexp(L *lua.LState) int {
	fraction, exponent := math.Frexp(CheckNumber(L, 1))
	return push(L, lua.LNumber(fraction), lua.LNumber(exponent))
}

func mathModf(L *lua.LState) int {
	n := CheckNumber(L, 1)
	whole, fraction := math.Modf(n)
	if math.IsInf(n, 0) {
		fraction = math.Copysign(0, n)
	}
	return push(L, lua.LNumber(whole), lua.LNumber(fraction))
}

// rand48 is the generator of POSIX's lrand48. Redis lets one sequence go on from
// script to script. Here a run that sets no seed starts at a random point.
type rand48 struct {
	state  uint64
	seeded bool
}

func (r *rand48) seed(seed uint32) { *r = rand48{uint64(seed)<<16 | 0x330e, true} }

// next returns a fraction from 0 up to 1.
func (r *rand48) next() float64 {
	if !r.seeded {
		*r = rand48{rand.Uint64(), true}
	}
	r.state = (r.state*0x5deece66d + 0xb) & (1<<48 - 1)
	return float64(r.state>>17%math.MaxInt32) / math.MaxInt32
}

func mathRandomSeed(L *lua.LState) int {
	vmOf(L).random.seed(uint32(checkInt32(L, 1)))
	return 0
}

func mathRandom(L *lua.LState) int {
	vm := vmOf(L)
	vm.nondeterministic = true
	fraction, low := vm.random.next(), 1
	switch L.GetTop() {
	case 0:
		return push(L, lua.LNumber(fraction))
	case 1:
	case 2:
		low = checkInt32(L, 1)
	default:
		Errorf(L, "wrong number of arguments")
	}
	high := checkInt32(L, L.GetTop())
	if low > high {
		ArgError(L, L.GetTop(), "interval is empty")
	}
	return push(L, lua.LNumber(math.Floor(fraction*float64(int32(high-low+1)))+float64(low)))
}
