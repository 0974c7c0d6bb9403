package scheme

import (
	"errors"
	"fmt"
	"math"

	"privapprox/protocol/query"
	"privapprox/protocol/summed"
)

// Summed is the scheme in which two proxies add noise to the sum of the true bins.
type Summed struct{ *summed.Mechanism }

// Cost is the ρ of one answer, charged in 10⁻¹². Who answered is public, so sampling does not lower it.
func (s Summed) Cost() Cost { return Cost{Unit: Rho, Amount: 1 / s.Variance(), Charge: s.PicoRho()} }

// ShareSize is that of the first proxy's share. The second gets only seeds.
func (s Summed) ShareSize() int { return s.Mechanism.ShareSize(summed.First) }

// Check computes the costliest day's ρ from σ², and compares it with the query's budget.
func (s Summed) Check(q *query.Query, _ float64) error {
	if q.Mode != query.Summed {
		return errors.New("it is summed, but the query is local")
	}
	if s.PicoRho() > summed.PicoRho(q.Budget.EpsilonPerDay)/q.DailyEpochs() {
		return fmt.Errorf("its ε of %.6f a day is over the budget's %v", s.epsilon(q.DailyEpochs()), q.Budget.EpsilonPerDay)
	}
	return nil
}

// epsilon is from the ledger's charge, so that no figure is below what a device records.
func (s Summed) epsilon(answers int64) float64 {
	return summed.Epsilon(float64(answers) * float64(s.PicoRho()) / summed.Pico)
}

// Privacy has no local figure: the guarantee rests on one honest proxy.
func (s Summed) Privacy(q *query.Query, _ float64, _ int64) Privacy {
	return Privacy{Delta: Delta, Summed: &SummedPrivacy{
		Epsilon:       math.Ceil(s.epsilon(1)*decimals) / decimals,
		EpsilonPerDay: math.Ceil(s.epsilon(q.DailyEpochs())*decimals) / decimals,
		Delta:         Delta,
		Rho:           float64(s.PicoRho()) / summed.Pico,
	}}
}

// Bits counts the buckets and "no value".
func (s Summed) Bits() int { return s.Bins() }

// Noise is that of both proxies, less the part that Read takes out.
func (s Summed) Noise() Noise {
	return Noise{A: 1, Batch: 2 * s.Variance() * (1 - 1/float64(s.Bins())), Centred: true}
}

// Read spreads the gap between the answers and the noisy counts evenly over the
// bins. The number of answers is exact, so this takes some of the noise out.
func (s Summed) Read(bins []Bin, counts []int64, answers int64) {
	gap := float64(answers)
	for _, count := range counts {
		gap -= float64(count)
	}
	noise := s.Noise().Batch / float64(answers)
	for i, count := range counts {
		bins[i] = Bin{(float64(count) + gap/float64(len(counts))) / float64(answers), noise}
	}
}

func (Summed) sealed() {}

// chooseSummed spends the whole daily budget, at any sampling rate.
func chooseSummed(q *query.Query) (Choice, error) {
	params, err := summed.Best(q.Budget.EpsilonPerDay, q.DailyEpochs(), q.Bins())
	if err != nil {
		return Choice{}, err
	}
	m, err := summed.New(params, q.Bins())
	if err != nil {
		return Choice{}, err
	}
	return Summed{m}.Choice(), nil
}

// Choice has this scheme at every sampling rate.
func (s Summed) Choice() Choice {
	at := func(float64) (Scheme, error) { return s, nil }
	return Choice{At: at, MeanShareSize: float64(s.ReportSize()-summed.IDSize) / 2}
}
