package sim

import "privapprox/protocol/estimate"

// The kinds of figure that a range or groups add to a window.
const (
	Mean     = "mean"
	Total    = "total"
	Quantile = "quantile"
	Count    = "count"
	Fraction = "fraction"
)

// FigureName says which figure of a window is meant.
type FigureName struct {
	Group  string // "" for all groups together
	Kind   string
	Q      float64 // of a Quantile
	Bucket string  // of a Fraction
}

// FigureSums are over the windows in which a figure and its truth were defined, which Windows counts.
type FigureSums struct {
	FigureName
	Windows, Truth, Value, SquaredError, HalfWidth, Held float64
}

// Figures keeps sums in the order in which windows give their figures.
type Figures struct {
	List  []FigureSums
	index map[FigureName]int
}

func (f *Figures) sums(name FigureName) *FigureSums {
	i, found := f.index[name]
	if !found {
		if f.index == nil {
			f.index = map[FigureName]int{}
		}
		i = len(f.List)
		f.index[name] = i
		f.List = append(f.List, FigureSums{FigureName: name})
	}
	return &f.List[i]
}

func (f *Figures) addWindow(w *estimate.Window) {
	f.addNumbers("", w.Numbers)
	for _, g := range w.Groups {
		size := float64(*g.Truth)
		f.addFigure(FigureName{Group: g.Label, Kind: Count}, &estimate.Figure{Value: &g.Count, Error: &g.CountError, Truth: &size})
		f.addNumbers(g.Label, g.Numbers)
		for _, b := range g.Buckets {
			fraction := estimate.Figure{Value: b.Fraction, Error: b.FractionError}
			if size > 0 {
				fraction.Truth = new(float64(*b.Truth) / size)
			}
			f.addFigure(FigureName{Group: g.Label, Kind: Fraction, Bucket: b.Label}, &fraction)
		}
	}
}

func (f *Figures) addNumbers(group string, n estimate.Numbers) {
	f.addFigure(FigureName{Group: group, Kind: Mean}, n.Mean)
	f.addFigure(FigureName{Group: group, Kind: Total}, n.Total)
	for _, q := range n.Quantiles {
		sums := f.sums(FigureName{Group: group, Kind: Quantile, Q: q.Q})
		if q.Value != nil && q.Truth != nil {
			sums.add(*q.Value, *q.Low, *q.High, *q.Truth)
		}
	}
}

func (f *Figures) addFigure(name FigureName, figure *estimate.Figure) {
	if figure == nil {
		return
	}
	sums := f.sums(name)
	if value := figure.Value; value != nil && figure.Truth != nil {
		sums.add(*value, *value-*figure.Error, *value+*figure.Error, *figure.Truth)
	}
}

func (s *FigureSums) add(value, low, high, truth float64) {
	s.Windows++
	s.Truth += truth
	s.Value += value
	s.SquaredError += (value - truth) * (value - truth)
	s.HalfWidth += (high - low) / 2
	if low <= truth && truth <= high {
		s.Held++
	}
}

func (f *Figures) merge(other Figures) {
	for _, from := range other.List {
		sums := f.sums(from.FigureName)
		sums.Windows += from.Windows
		sums.Truth += from.Truth
		sums.Value += from.Value
		sums.SquaredError += from.SquaredError
		sums.HalfWidth += from.HalfWidth
		sums.Held += from.Held
	}
}
