package paper

import (
	"context"
	"fmt"
	"math"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/testnet/internal/dataset"
	"privapprox/testnet/internal/sim"
)

func (l *lab) strata(ctx context.Context) ([]Figure, error) {
	runs := l.runs(100)
	f := Figure{
		Name: "strata", Title: "Answers from strata of sizes 3:4:5", XLabel: rateLabel, YLabel: "answers", X: rates,
		Method: fmt.Sprintf("10,000 synthetic devices; the mean of %d runs.", runs),
		Paper:  "Each stratum's sample is proportional to its size and to s.",
	}
	fleet := yesNoFleet(devices, yesFraction)
	dozen := []int{0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 2}
	for device := range fleet.Strata {
		fleet.Strata[device] = dozen[device*len(dozen)/devices]
	}
	for _, rate := range rates {
		q := yesNo(0, coins{0.9, 0.6}.at(rate))
		q.Strata = &query.Strata{By: "source", Values: []string{"S1", "S2"}}
		s, err := sim.New(q, fleet)
		if err != nil {
			return nil, err
		}
		answers := make([]float64, q.StratumCount())
		err = sim.Repeat(ctx, runs, l.seed(), func(random *mechanism.Random) (strata []estimate.Stratum, err error) {
			_, err = s.Run(ctx, random, func(window *estimate.Window) { strata = window.Strata })
			return strata, err
		}, func(strata []estimate.Stratum) {
			for i, stratum := range strata {
				answers[i] += float64(stratum.Answers)
			}
		})
		if err != nil {
			return nil, err
		}
		for i, n := range answers {
			f.put(fmt.Sprintf("S%d", i+1), n/float64(runs))
		}
	}
	return []Figure{f}, nil
}

// The history that is sampled: 10 days of half hours.
const historyEpochs, historyDevices, historyRuns = 480, 500, 200

func (l *lab) history(ctx context.Context) ([]Figure, error) {
	runs := l.runs(historyRuns)
	loss := Figure{
		Name: "history", Title: "Sampled history: accuracy", XLabel: "part of the epochs read", YLabel: "% of the true count", X: rates,
		Method: fmt.Sprintf("480 epochs of 500 synthetic devices, whose share of yes swings daily from 40%% to 80%%; "+
			"s = 0.9, p = 0.9, q = 0.6; %d runs.", runs),
		Paper: "Reading 60% of the taxi history loses under 1%.",
	}
	fractions := make([]float64, historyEpochs)
	for i := range fractions {
		fractions[i] = yesFraction + 0.2*math.Sin(2*math.Pi*float64(i)/48)
	}
	q := yesNo(historyDevices, coins{0.9, 0.6}.at(0.9))
	fleet := yesNoFleet(historyDevices, fractions...)
	q.Window, q.Slide = historyEpochs*q.Every, historyEpochs*q.Every
	truth := float64(dataset.Total(q, fleet.Counts(q)).Bins[0][0])
	s, err := sim.New(q, fleet)
	if err != nil {
		return nil, err
	}
	misses := make([]float64, len(rates))
	widths := make([]float64, len(rates))
	err = sim.Repeat(ctx, runs, l.seed(), func(random *mechanism.Random) (byRate []estimate.Bucket, err error) {
		epochs, err := s.Run(ctx, random, func(*estimate.Window) {})
		if err != nil {
			return nil, err
		}
		random.Shuffle(len(epochs), func(i, j int) { epochs[i], epochs[j] = epochs[j], epochs[i] })
		for _, rate := range rates {
			window, err := estimate.Sampled(query.ID{}, q, 0, historyEpochs, epochs[:int(rate*historyEpochs)])
			if err != nil {
				return nil, err
			}
			byRate = append(byRate, window.Buckets[0])
		}
		return byRate, nil
	}, func(byRate []estimate.Bucket) {
		for i, bucket := range byRate {
			misses[i] += 100 * math.Abs(bucket.Count-truth) / truth / float64(runs)
			widths[i] += 100 * bucket.CountError / truth / float64(runs)
		}
	})
	loss.Series = []Series{{Name: "accuracy loss", Y: misses}, {Name: "95% half-width", Y: widths}}
	return []Figure{loss}, err
}
