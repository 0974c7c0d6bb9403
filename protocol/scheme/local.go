package scheme

import (
	"errors"
	"fmt"
	"math"

	"privapprox/protocol/internal/interval"
	"privapprox/protocol/internal/search"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
)

// roundingSlack, in units of 2⁻³², allows for e^ε differing in its last bit
// between processors. The ceiling on ε is checked without slack.
const roundingSlack = 2

// Local is the scheme in which each device randomizes its own answer.
type Local struct{ *mechanism.Mechanism }

// RandomizerOf returns the mechanism of a local scheme, and nil for any other.
func RandomizerOf(s Scheme) *mechanism.Mechanism {
	local, _ := s.(Local)
	return local.Mechanism
}

// Cost is the local ε of one answer, charged in millionths.
func (l Local) Cost() Cost {
	return Cost{Unit: LocalEpsilon, Amount: l.Epsilon(), Charge: l.MicroEpsilon()}
}

// ShareSize is the length of each XOR share.
func (l Local) ShareSize() int { return share.Size(l.Mechanism) }

// Check computes ε from the mechanism's own probabilities, and compares it with the query's.
func (l Local) Check(q *query.Query, s float64) error {
	if q.Mode == query.Summed {
		return errors.New("it is local, but the query is summed")
	}
	b := q.Budget
	if b.Epsilon != 0 && l.Epsilon() > b.Epsilon {
		return fmt.Errorf("its ε of %.6f is over the budget's %v", l.Epsilon(), b.Epsilon)
	}
	zk, defined := l.EpsilonZK(s) // It grows with s, so the stratum sampled most decides.
	switch {
	case b.EpsilonZK != 0 && !defined:
		return errors.New("the budget sets epsilon_zk, which needs two-coin and every sampling rate under 1")
	case b.EpsilonZK != 0 && zk > b.EpsilonZK:
		return fmt.Errorf("its ε_zk of %.6f is over the budget's %v", zk, b.EpsilonZK)
	case q.Parameters == nil:
		return nil
	}
	want, err := byHand(q)
	if err != nil {
		return err
	}
	got := l.Params()
	near := max(got.A, want.A)-min(got.A, want.A) <= roundingSlack
	if want.Kind == mechanism.Subset && near && l.Epsilon() <= q.Parameters.Epsilon {
		got.A = want.A
	}
	if got != want {
		return errors.New("its mechanism is not the one that the query's [parameters] set")
	}
	return nil
}

// Privacy gives the local ε, and the figures that follow from it under more assumptions.
func (l Local) Privacy(q *query.Query, s float64, smallestGroup int64) Privacy {
	// From the ledger's charge, so that no figure is below what a device records.
	units := math.Ceil(float64(l.MicroEpsilon()) / (1e6 / decimals))
	epochs := q.EpochsPerDay()
	if q.Duration != 0 {
		epochs = min(epochs, float64(q.Duration)/float64(q.Every))
	}
	return Privacy{
		Epsilon:         units / decimals,
		EpsilonPerDay:   units * math.Ceil(epochs) / decimals,
		EpsilonZK:       roundUp(l.EpsilonZK(s)),
		EpsilonDP:       roundUp(l.EpsilonDP(s)),
		EpsilonShuffled: roundUp(mechanism.Shuffled(l.Epsilon(), smallestGroup, Delta)),
		Delta:           Delta,
		SmallestGroup:   smallestGroup,
	}
}

// Noise is all added by the devices, and none to a batch.
func (l Local) Noise() Noise {
	a, b := l.A(), l.B()
	// The covariance of the true bin's bit with another, and of two others. Two-coin's bits are independent.
	var withTrue, others float64
	subset := l.Params().Kind == mechanism.Subset
	if subset {
		w, d := float64(l.Params().W), float64(l.Bits())
		withTrue = a*(w-1)/(d-1) - a*b
		others = (w-1)*(a*(w-2)+(1-a)*w)/((d-1)*max(d-2, 1)) - b*b
	}
	scale := (a - b) * (a - b)
	return Noise{
		A: a, B: b, Centred: subset,
		Every: (b*(1-b) - others) / scale,
		Own:   (a*(1-a) - b*(1-b) - 2*(withTrue-others)) / scale,
	}
}

// Read takes the mechanism's bias out of each bit's count.
func (l Local) Read(bins []Bin, ones []int64, answers int64) {
	noise := l.Noise()
	rest := 1.0
	for i, count := range ones {
		fraction := (float64(count)/float64(answers) - noise.B) / noise.Gap()
		bins[i] = Bin{fraction, noise.PerAnswer(interval.Clip(fraction), float64(answers))}
		rest -= fraction
	}
	// Two-coin has no bit for "no value". It is what the n buckets leave, and has
	// the noise of them all: of one true 1 unless there is no value, and 0s besides.
	if len(bins) > len(ones) {
		n := float64(len(ones))
		bins[len(ones)] = Bin{rest, n * noise.PerAnswer((1-interval.Clip(rest))/n, float64(answers))}
	}
}

func (Local) sealed() {}

// chooseLocal picks one mechanism for all sampling rates, except under epsilon_zk.
func chooseLocal(q *query.Query) (c Choice, err error) {
	var params mechanism.Params
	switch {
	case q.Budget.EpsilonZK != 0: // Any two coins give the size of a share.
		params = mechanism.Params{Kind: mechanism.TwoCoin, P: mechanism.One / 2, Q: mechanism.One / 2}
	case q.Parameters != nil:
		params, err = byHand(q)
	default:
		params, err = mechanism.Best(q.Budget.Epsilon, q.Bins(), q.MaxBuckets)
	}
	if err != nil {
		return c, err
	}
	fixed, err := New(params, q.Bins(), q.MaxBuckets)
	if err != nil {
		return c, err
	}
	c = Choice{At: func(float64) (Scheme, error) { return fixed, nil }, MeanShareSize: float64(fixed.ShareSize())}
	if q.Budget.EpsilonZK != 0 {
		c.At = func(s float64) (Scheme, error) { return coinsAt(q, s) }
		c.RateLimit = min(-math.Expm1(-q.Budget.EpsilonZK), 1-1e-6) // ε_zk ≥ ln(1/(1−s))
	}
	return c, nil
}

// byHand turns a query's [parameters] into a plan's probabilities.
func byHand(q *query.Query) (mechanism.Params, error) {
	set := q.Parameters
	if mechanism.Kind(set.Mechanism) == mechanism.Subset {
		return mechanism.BestSubset(set.Epsilon, q.Bins())
	}
	params := mechanism.Params{Kind: mechanism.TwoCoin, P: mechanism.ProbOf(set.P), Q: mechanism.ProbOf(set.Q)}
	if q.Invert { // equals negating the bits, randomizing them with q, and negating again
		params.Q = mechanism.One - params.Q
	}
	return params, nil
}

var errNoCoins = errors.New("no two coins keep to both epsilon and epsilon_zk at that sampling rate; " +
	"raise epsilon_zk, or lower strata.s")

// coinsAt returns the two coins with the least noise that keep a micro-ε under
// both epsilon and, at sampling rate s, epsilon_zk.
//
// With x = ln(a/b) and y = ln((1−b)/(1−a)), ε_zk bounds x, and local ε bounds
// i·x + j·y. Noise falls as either grows, so the best point has y at its bound.
func coinsAt(q *query.Query, s float64) (Scheme, error) {
	n := q.Bins()
	most := min(q.MaxBuckets, n)
	// Rounding to 32 bits can overshoot, the more so the smaller b is.
	for slack := 2e-6; slack < 1; slack *= 8 {
		epsilon := q.Budget.Epsilon - slack
		largestX := min(math.Log((math.Exp(q.Budget.EpsilonZK-slack)-1+s)*(1-s)/(s*(2-s))), epsilon/float64(most))
		if !(largestX > 0) {
			break
		}
		probabilities := func(x float64) (a, b float64) {
			y := epsilon / float64(most)
			if j := min(most, n-most); j > 0 {
				y = min(y, (epsilon-float64(most)*x)/float64(j))
			}
			y = min(y, (epsilon-float64(min(most, n-most))*x)/float64(most))
			b = math.Expm1(y) / math.Expm1(x+y)
			return math.Exp(x) * b, b
		}
		a, b := probabilities(search.Minimize(0, largestX, func(x float64) float64 {
			a, b := probabilities(x)
			return (a*(1-a) + float64(n)*b*(1-b)) / ((a - b) * (a - b))
		}))
		params := mechanism.Params{Kind: mechanism.TwoCoin, P: mechanism.ProbOf(a - b), Q: mechanism.ProbOf(b / (1 - a + b))}
		if m, err := mechanism.New(params, n, q.MaxBuckets); err == nil && m.Epsilon() <= q.Budget.Epsilon-1e-6 {
			if zk, defined := m.EpsilonZK(s); defined && zk <= q.Budget.EpsilonZK-1e-6 {
				return Local{m}, nil
			}
		}
	}
	return nil, errNoCoins
}
