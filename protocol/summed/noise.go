package summed

import (
	"crypto/rand"
	"math/big"

	"privapprox/protocol/mechanism"
)

// Noise draws from the discrete Gaussian with the plan's σ². It is Algorithm 3 of
// Canonne, Kamath and Steinke, in integers alone, so the distribution is exact.
// The time that it takes depends on the draw, and must not be observable.
func (m *Mechanism) Noise(r *mechanism.Random) int64 {
	c := coins{r}
	numerator, denominator := m.exactVariance()
	scale := new(big.Int).Div(numerator, denominator)
	scale.Sqrt(scale).Add(scale, one) // t = ⌊σ⌋ + 1

	// A Laplace draw y is kept with probability exp(−(|y| − σ²/t)²/2σ²), which
	// for σ² = n/d is exp(−(|y|·t·d − n)²/(2·n·d·t²)).
	step := new(big.Int).Mul(scale, denominator)
	below := new(big.Int).Mul(step, scale)
	below.Mul(below, numerator).Lsh(below, 1)
	for {
		y := c.laplace(scale)
		above := new(big.Int).Abs(y)
		above.Mul(above, step).Sub(above, numerator)
		if c.exp(above.Mul(above, above), below) {
			return y.Int64()
		}
	}
}

var one = big.NewInt(1)

// coins makes exact draws from a generator.
type coins struct{ random *mechanism.Random }

func (c coins) Read(p []byte) (int, error) {
	c.random.Read(p)
	return len(p), nil
}

// below returns a uniform integer in [0, limit).
func (c coins) below(limit *big.Int) *big.Int {
	n, _ := rand.Int(c, limit) // Read cannot fail
	return n
}

// exp returns true with probability exp(−n/d).
func (c coins) exp(n, d *big.Int) bool {
	rest := new(big.Int).Set(n)
	for ; rest.Cmp(d) > 0; rest.Sub(rest, d) {
		if !c.exp(one, one) {
			return false
		}
	}
	// For γ ≤ 1, toss coins of γ/1, γ/2, … until one fails. It is an odd one with probability exp(−γ).
	odd := true
	for limit := new(big.Int).Set(d); c.below(limit).Cmp(rest) < 0; limit.Add(limit, d) {
		odd = !odd
	}
	return odd
}

// laplace returns y with probability proportional to exp(−|y|/scale).
func (c coins) laplace(scale *big.Int) *big.Int {
	for {
		y := c.below(scale)
		if !c.exp(y, scale) {
			continue
		}
		for c.exp(one, one) {
			y.Add(y, scale)
		}
		if c.random.IntN(2) == 0 {
			return y
		}
		if y.Sign() != 0 { // zero would otherwise come under both signs
			return y.Neg(y)
		}
	}
}
