package estimate

import (
	"fmt"
	"strconv"
	"strings"

	"privapprox/protocol/internal/interval"
)

// numbers reads a part's positions as the points of the grid. It works in steps
// from the range's lower end, so that a range far from 0 loses no digits.
func (p *part) numbers() Numbers {
	q := p.query
	low := q.Range[0] / q.Step()
	var steps float64
	for i, m := range p.positions {
		steps += float64(i) * m.count
	}
	rounding := p.rounding()
	last := len(p.positions) - 1

	noise, sampling := p.variance(p.ramp(low))
	total, totalError := p.total(steps+low*p.whole.count, interval.Count{Variance: noise + sampling + rounding}, mix{last, 1, low})
	n := Numbers{Mean: &Figure{}, Total: &Figure{Value: new(total * q.Step()), Error: new(totalError * q.Step())}}
	defined := p.hasRatios()
	for _, level := range q.Quantiles {
		quantile := Quantile{Q: level}
		if defined {
			quantile = p.quantile(level)
		}
		n.Quantiles = append(n.Quantiles, quantile)
	}
	if !defined {
		return n
	}

	mean := steps / p.whole.count
	noise, sampling = p.variance(p.ramp(-mean))
	within := interval.Count{Variance: noise + sampling + rounding}
	// How the values differ is known only from the part's own answers (Satterthwaite).
	freedom := float64(p.freedom)
	if sampling > 0 {
		own := float64(p.answers)*p.whole.count/p.all.count - 1
		ratio := within.Variance / sampling
		freedom = min(freedom, max(own, 1)*ratio*ratio)
	}
	n.Mean.Value = new(q.Range[0] + mean*q.Step())
	n.Mean.Error = new(p.residualError(within, mix{last, 1, -mean}, int64(freedom)) / p.whole.count * q.Step())
	return n
}

// ramp weighs point i by first + i.
func (p *part) ramp(first float64) (w weighted) {
	for i, m := range p.positions {
		w = w.plus(first+float64(i), m)
	}
	return w
}

// rounding bounds the variance that rounding adds to a total, in steps². Devices that each choose
// between two sides, on which l and r of them land, add at most l·r/(l+r). That is ¼ a device or less, and
// holds for each two neighbouring points, and for the even points against the odd.
func (p *part) rounding() float64 {
	between := func(l, r float64) float64 { // Each count gains 1, since a side may be empty by chance.
		return 1 / (1/(max(l, 0)+1) + 1/(max(r, 0)+1))
	}
	var neighbours float64
	var sides [2]float64
	for i, m := range p.positions {
		sides[i%2] += m.count
		if i > 0 {
			neighbours += between(p.positions[i-1].count, m.count)
		}
	}
	return min(neighbours, between(sides[0], sides[1]))
}

// quantile inverts, at each point, the test of "this share of the rounded values is at or below
// it". Rounding moves no value by more than a step, so a step on each side makes up for it.
func (p *part) quantile(level float64) Quantile {
	last := len(p.positions) - 1
	low, high := last, 0
	// The share up to a point is the values' share below half a step past it. Between those places it
	// is taken to be linear. Noise can make it cross the level often, so the value is the length spent below.
	place := -0.5
	var below, previous float64
	for i, m := range p.positions {
		below += m.count
		share := below / p.whole.count
		switch lesser, greater := min(previous, share), max(previous, share); {
		case greater < level:
			place++
		case lesser < level:
			place += (level - lesser) / (greater - lesser)
		}
		previous = share
		if i == last {
			break
		}
		// A score test: the variance is that under the hypothesis.
		under := mass{}.plus(level, p.whole)
		under.bins = p.whole.bins * float64(i+1) / float64(last+1)
		noise, sampling := p.variance(weighted{}.plus(1-level, under).plus(-level, p.whole.plus(-1, under)))
		margin := p.residualError(interval.Count{Variance: noise + sampling}, mix{i, 1, -level}, p.freedom) / p.whole.count
		if share+margin >= level {
			low = min(low, i)
		}
		if share-margin <= level {
			high = i + 1
		}
	}
	q := p.query
	return Quantile{Q: level, Value: new(q.Clip(q.Range[0] + place*q.Step())), Low: new(q.Point(low - 1)), High: new(q.Point(high + 1))}
}

const (
	// clippedShare is how much of the values an end point must hold, beyond what rounding explains, for a note.
	clippedShare = 0.01
	// Values that thin out towards an end leave its point fewer than the next. A grid under finePoints
	// cannot show that, so there the end must hold coarseOdds times as many.
	finePoints = 5
	coarseOdds = 9
	// clippedErrors makes a note rare where there is only noise: 3 standard errors at 95%.
	clippedErrors = 1.5
)

// clippingNote warns of values that pile up at an end of the range. A pile at 0 is taken to be real.
func (p *part) clippingNote() string {
	last := len(p.positions) - 1
	odds := 1.0
	if len(p.positions) < finePoints {
		odds = coarseOdds
	}
	var notes []string
	for i, end := range [...]struct {
		name       string
		at, inside mass
	}{{"lower", p.positions[0], p.positions[1]}, {"upper", p.positions[last], p.positions[last-1]}} {
		bound := p.query.Range[i]
		excess := weighted{}.plus(1, end.at).plus(-odds, end.inside)
		margin := clippedErrors*p.counted(excess).HalfWidth(p.width) + clippedShare*p.whole.count
		if bound == 0 || excess.first.count <= margin || !p.hasRatios() {
			continue
		}
		notes = append(notes, fmt.Sprintf("About %.0f%% of the values are at or near the range's %s end, %s. "+
			"Any beyond it count as that much; if there are such values, widen the range.",
			100*interval.Clip(end.at.count/p.whole.count), end.name, strconv.FormatFloat(bound, 'f', -1, 64)))
	}
	return strings.Join(notes, " ")
}
