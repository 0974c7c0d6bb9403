package paper

import (
	"context"
	"fmt"
	"math"
)

// A mean absolute error over n runs has a relative standard error of
// √(π/2 − 1)/√n: 2.4% with tableRuns, and 3.8% with curveRuns.
const tableRuns, curveRuns = 1000, 400

var (
	tableCoins = []float64{0.3, 0.6, 0.9}
	// The report's Table 1, by p and then by q. Its losses are in percent here.
	publishedLoss = [][]float64{{2.78, 2.62, 2.68}, {1.41, 1.28, 1.36}, {0.98, 0.79, 1.02}}
	publishedZK   = [][]float64{{1.7047, 1.3862, 1.2527}, {2.5649, 2.0476, 1.7917}, {4.1820, 3.5263, 3.1570}}
)

func (l *lab) table1(ctx context.Context) ([]Figure, error) {
	const s = 0.6
	loss := Figure{
		Name: "table1-loss", Title: "Table 1: accuracy loss", XLabel: "q", YLabel: lossLabel, X: tableCoins,
		Method: fmt.Sprintf("10,000 synthetic devices, 60%% yes, population stated, s = 0.6; %d runs.", l.runs(tableRuns)),
	}
	privacy := Figure{Name: "table1-privacy", Title: "Table 1: zero-knowledge privacy", XLabel: "q", YLabel: "ε_zk",
		X: tableCoins, Method: "s = 0.6."}
	fleet := yesNoFleet(devices, yesFraction)
	for i, p := range tableCoins {
		name := fmt.Sprintf("p = %g", p)
		for _, q := range tableCoins {
			got, err := l.measure(ctx, yesNo(devices, coins{p, q}.at(s)), fleet, tableRuns)
			if err != nil {
				return nil, err
			}
			m, err := coins{p, q}.over(1)
			if err != nil {
				return nil, err
			}
			zk, _ := m.EpsilonZK(s)
			loss.put(name, got.loss)
			privacy.put(name, zk)
		}
		loss.Series = append(loss.Series, Series{Name: name + ", paper", Y: publishedLoss[i], Published: true})
		privacy.Series = append(privacy.Series, Series{Name: name + ", paper", Y: publishedZK[i], Published: true})
	}
	return []Figure{loss, privacy}, nil
}

func (l *lab) sampling(ctx context.Context) ([]Figure, error) {
	f := Figure{
		Name: "sampling", Title: "Accuracy loss against the sampling rate", XLabel: rateLabel, YLabel: lossLabel, X: rates,
		Method: fmt.Sprintf("The fleet of Table 1; %d runs.", l.runs(curveRuns)),
		Paper:  "Loss falls as s rises, with diminishing returns past 0.8.",
	}
	fleet := yesNoFleet(devices, yesFraction)
	for _, p := range tableCoins {
		for _, s := range rates {
			got, err := l.measure(ctx, yesNo(devices, coins{p, 0.6}.at(s)), fleet, curveRuns)
			if err != nil {
				return nil, err
			}
			f.put(coins{p, 0.6}.String(), got.loss)
		}
	}
	return []Figure{f}, nil
}

func (l *lab) errorSources(ctx context.Context) ([]Figure, error) {
	f := Figure{
		Name: "error-sources", Title: "Sampling and noise, apart and together", XLabel: rateLabel, YLabel: lossLabel, X: rates,
		Method: fmt.Sprintf("The fleet of Table 1, p = 0.3, q = 0.6; %d runs. Noise alone is s = 1. "+
			"Sampling alone is p = 0.999999, since p = 1 has no finite ε and is refused.", l.runs(curveRuns)),
		Paper: "The two losses are independent, and add up to the total.",
	}
	fleet := yesNoFleet(devices, yesFraction)
	noisy := coins{0.3, 0.6}
	truthful := coins{0.999999, 0.6}
	noise, err := l.measure(ctx, yesNo(devices, noisy.at(1)), fleet, tableRuns)
	if err != nil {
		return nil, err
	}
	for _, s := range rates {
		sampling, err := l.measure(ctx, yesNo(devices, truthful.at(s)), fleet, curveRuns)
		if err != nil {
			return nil, err
		}
		both, err := l.measure(ctx, yesNo(devices, noisy.at(s)), fleet, curveRuns)
		if err != nil {
			return nil, err
		}
		f.put("sampling alone", sampling.loss)
		f.put("noise alone", noise.loss)
		f.put("together", both.loss)
		f.put("sum of the two", sampling.loss+noise.loss)
		// The noise of s·N answers has 1/s times the variance of that of N.
		f.put("√(sampling² + noise²/s)", math.Hypot(sampling.loss, noise.loss/math.Sqrt(s)))
	}
	return []Figure{f}, nil
}

func (l *lab) fleetSize(ctx context.Context) ([]Figure, error) {
	f := Figure{
		Name: "fleet-size", Title: "Accuracy loss against the fleet's size", XLabel: "devices", YLabel: lossLabel,
		X: []float64{50, 100, 1000, 10_000, 100_000}, logX: true,
		Method: fmt.Sprintf("Synthetic devices, 60%% yes, population stated, s = 0.9; %d runs.", l.runs(curveRuns)),
		Paper:  "Loss falls as the fleet grows; under 100 devices, results may be of little use.",
	}
	c := coins{0.9, 0.6}
	for _, n := range f.X {
		got, err := l.measure(ctx, yesNo(int(n), c.at(0.9)), yesNoFleet(int(n), yesFraction), curveRuns)
		if err != nil {
			return nil, err
		}
		f.put(c.String(), got.loss)
	}
	return []Figure{f}, nil
}

func (l *lab) inversion(ctx context.Context) ([]Figure, error) {
	relative := Figure{
		Name: "inversion", Title: "Inversion: relative error", XLabel: "share of yes", YLabel: lossLabel,
		X:      []float64{0.1, 0.2, 0.4, 0.6, 0.8, 0.9},
		Method: fmt.Sprintf("10,000 synthetic devices, population stated, s = 0.9, p = 0.9, q = 0.6; %d runs.", l.runs(curveRuns)),
		Paper:  "With 10% yes, inversion cuts the loss from 2.54% to 0.4%.",
	}
	absolute := Figure{Name: "inversion-absolute", Title: "Inversion: absolute error", XLabel: relative.XLabel,
		YLabel: "RMSE (devices)", X: relative.X, Method: "The same runs."}
	for _, fraction := range relative.X {
		for _, name := range []string{"native", "inverted"} {
			q := yesNo(devices, coins{0.9, 0.6}.at(0.9))
			q.Invert = name == "inverted"
			got, err := l.measure(ctx, q, yesNoFleet(devices, fraction), curveRuns)
			if err != nil {
				return nil, err
			}
			relative.put(name, got.loss)
			absolute.put(name, got.rmse)
		}
	}
	return []Figure{relative, absolute}, nil
}

func (*lab) rappor(context.Context) ([]Figure, error) {
	const f = 0.5
	figure := Figure{
		Name: "rappor", Title: "ε against RAPPOR's", XLabel: rateLabel, YLabel: "ε of one bit", X: rates,
		Method: "f = 0.5, one hash function; p = 1 − f, q = 0.5. ε_dp assumes that who answered is secret. Local ε does not.",
		Paper:  "The two are equal at s = 1, and sampling lowers PrivApprox's ε.",
	}
	m, err := coins{1 - f, 0.5}.over(1)
	if err != nil {
		return nil, err
	}
	for _, s := range rates {
		dp, _ := m.EpsilonDP(s)
		figure.put("ε_dp", dp)
		figure.put("local ε", m.Epsilon())
		figure.put("RAPPOR", math.Log((1-f/2)/(f/2)))
	}
	return []Figure{figure}, nil
}
