package display

import (
	"math"
	"strconv"
	"strings"

	"privapprox/protocol/estimate"
)

const (
	unknown    = "unknown"
	whyUnknown = "too few values to outweigh the noise"
)

// figure is an estimate of any kind, with its interval. Its zero value is an unknown one.
type figure struct {
	known            bool
	value, low, high float64
	lopsided         bool // its interval is written as two ends
	whole            bool // it is a count, and has no decimals
	truth            *float64
	unit             string
}

func around(value, halfWidth float64) figure {
	return figure{known: true, value: value, low: value - halfWidth, high: value + halfWidth}
}

func fromEstimate(e *estimate.Figure, unit string) (f figure) {
	if e == nil {
		return f
	}
	if e.Value != nil && e.Error != nil {
		f = around(*e.Value, *e.Error)
	}
	f.truth = e.Truth
	f.unit = unit
	return f
}

func fromQuantile(q estimate.Quantile, unit string) figure {
	if q.Value == nil || q.Low == nil || q.High == nil {
		return figure{truth: q.Truth}
	}
	return figure{known: true, value: *q.Value, low: *q.Low, high: *q.High, lopsided: true, truth: q.Truth, unit: unit}
}

func fromCount(count, halfWidth float64, truth *int64) figure {
	f := around(count, halfWidth)
	f.whole = true
	if truth != nil {
		f.truth = new(float64(*truth))
	}
	return f
}

func percentage(fraction, halfWidth float64) figure {
	f := around(100*fraction, 100*halfWidth)
	f.unit = "%"
	return f
}

func (f figure) halfWidth() float64 { return (f.high - f.low) / 2 }

// decimals shows two digits of the error, but at most seven of the value. An
// unknown figure gets three of its truth.
func (f figure) decimals() int {
	least := max(f.halfWidth(), math.Abs(f.value)/1e5)
	if !f.known && f.truth != nil {
		least = math.Abs(*f.truth) / 10
	}
	if least == 0 {
		return 0
	}
	return max(1-int(math.Floor(math.Log10(least)+1e-9)), 0)
}

// sharedDecimals suits the sharpest of some figures.
func sharedDecimals(figures []figure) (decimals int) {
	for _, f := range figures {
		if f.known {
			decimals = max(decimals, f.decimals())
		}
	}
	return decimals
}

// parts writes a known figure's value, and what follows it. An interval is rounded outwards.
func (f figure) parts(decimals int) (value, rest string) {
	scale := math.Pow10(decimals)
	up := func(x float64) string { return decimal(math.Ceil(x*scale-1e-6)/scale, decimals) }
	down := func(x float64) string { return decimal(math.Floor(x*scale+1e-6)/scale, decimals) }
	unit := Clean(f.unit)
	if unit != "" && unit != "%" {
		unit = " " + unit
	}
	if f.lopsided {
		return decimal(f.value, decimals), unit + " (" + down(f.low) + " to " + up(f.high) + ")"
	}
	return decimal(f.value, decimals), " ± " + up(f.halfWidth()) + unit
}

func (f figure) text(decimals int) string {
	if !f.known {
		return unknown
	}
	value, rest := f.parts(decimals)
	return value + rest
}

// truthText ends in a star if the interval misses the truth, and otherwise in a space.
func (f figure) truthText(decimals int) string {
	switch {
	case f.truth == nil:
		return ""
	case !f.known:
		return decimal(*f.truth, max(decimals, f.decimals())) + " "
	case *f.truth < f.low || *f.truth > f.high:
		return decimal(*f.truth, decimals) + "*"
	}
	return decimal(*f.truth, decimals) + " "
}

// top is the highest that its bar reaches.
func (f figure) top() float64 {
	top := math.Inf(-1)
	if f.known {
		top = f.high
	}
	if f.truth != nil {
		top = max(top, *f.truth)
	}
	return top
}

// bar is solid up to the interval, shaded across it, and marked at the truth.
// It alone clips an estimate, to the scale from bottom to top.
func (f figure) bar(bottom, top float64, width int) string {
	if !f.known || top <= bottom {
		return ""
	}
	at := func(x float64) float64 { return min(max((x-bottom)/(top-bottom), 0), 1) * float64(width) }
	solid := int(math.Round(at(f.low)))
	shaded := max(int(math.Round(at(f.high))), solid)
	cells := []rune(strings.Repeat("█", solid) + strings.Repeat("░", shaded-solid) + strings.Repeat(" ", width-shaded))
	if f.truth != nil {
		cells[min(int(at(*f.truth)), width-1)] = '│'
	}
	return string(cells)
}

// decimal writes a number with so many decimals, and commas between thousands.
func decimal(x float64, decimals int) string {
	digits := strconv.FormatFloat(math.Abs(x), 'f', decimals, 64)
	whole, _, _ := strings.Cut(digits, ".")
	for i := len(whole) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	if x < 0 && strings.Trim(digits, "0.") != "" {
		return "-" + digits
	}
	return digits
}

// exact writes a number that a person chose, to at most 12 digits and with no exponent.
func exact(x float64) string {
	if x == 0 {
		return "0"
	}
	decimals := max(11-int(math.Floor(math.Log10(math.Abs(x)))), 1)
	return strings.TrimSuffix(strings.TrimRight(decimal(x, decimals), "0"), ".")
}

func quantileName(q float64) string {
	if q == 0.5 {
		return "median"
	}
	return "p" + exact(100*q)
}
