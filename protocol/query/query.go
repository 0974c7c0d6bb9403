// Package query holds what an analyst asks of a fleet: the query file and its
// checks, the epochs and buckets that it defines, and its signed form.
//
// The methods that compute from a query expect one that has passed Check, as
// those from Parse, Sign and Open have. Programs outside may use this package.
package query

import (
	"cmp"
	"slices"

	"privapprox/protocol"
)

// Query is a question put to every device, epoch after epoch. Its JSON form,
// which is what the analyst signs, has the keys of the query file.
type Query struct {
	Name       string            `json:"name"`
	SQL        string            `json:"sql"`
	Every      protocol.Duration `json:"every"`              // an epoch's length
	Window     protocol.Duration `json:"window"`             // the span of one result
	Slide      protocol.Duration `json:"slide"`              // the time between results
	Lookback   protocol.Duration `json:"lookback,omitempty"` // earlier rows that the SQL may see
	Duration   protocol.Duration `json:"duration,omitempty"` // 0: until stopped
	Buckets    []Bucket          `json:"buckets"`
	MaxBuckets int               `json:"max_buckets"`          // rows that count
	Invert     bool              `json:"invert,omitempty"`     // count the devices outside each bucket
	Population int64             `json:"population,omitempty"` // devices; 0: unknown
	Budget     Budget            `json:"budget"`
	Parameters *Parameters       `json:"parameters,omitempty"`
	Strata     *Strata           `json:"strata,omitempty"`
	Mode       string            `json:"mode,omitempty"` // Local, the default, or Summed

	// Range, in place of Buckets, has the lowest and highest value of a number.
	Range     []float64 `json:"range,omitempty"`
	Unit      string    `json:"unit,omitempty"`
	Quantiles []float64 `json:"quantiles,omitempty"`
	Grid      int       `json:"grid,omitempty"` // points over the range; 0: the planner chooses
	Groups    *Groups   `json:"groups,omitempty"`
}

// Bucket is one bar of the result. Match is a range such as "[0, 0.5)", equal
// text such as "=idle", or a regular expression such as "/^err/".
type Bucket struct {
	Label string `json:"label"`
	Match string `json:"match" toml:"match,shorthand"`
}

// Budget holds the ceilings that no plan may exceed, and a target within them.
// Zero means unset.
type Budget struct {
	Epsilon    float64           `json:"epsilon,omitempty"`    // local ε per answer; 0 with Parameters
	Confidence float64           `json:"confidence,omitempty"` // of the intervals
	EpsilonZK  float64           `json:"epsilon_zk,omitempty"` // the paper's zero-knowledge bound
	Error      float64           `json:"error,omitempty"`      // target half-width of a fraction, or of a mean in its unit
	Latency    protocol.Duration `json:"latency,omitempty"`    // from an epoch's end to its result
	Answers    int64             `json:"answers,omitempty"`    // per epoch
	Bytes      protocol.Size     `json:"bytes,omitempty"`      // per epoch, from all clients
	// EpsilonPerDay is a summed query's whole budget, and one more ceiling on a local one.
	EpsilonPerDay float64 `json:"epsilon_per_day,omitempty"`
}

// Parameters sets the mechanism by hand, in place of the budget's ceilings and target.
type Parameters struct {
	Mechanism string  `json:"mechanism"`         // "two-coin" or "subset"
	S         float64 `json:"s,omitempty"`       // sampling rate; 0 where Strata.S sets the rates
	P         float64 `json:"p,omitempty"`       // two-coin: the chance that a bit is the truth
	Q         float64 `json:"q,omitempty"`       // two-coin: the chance of a 1 otherwise
	Epsilon   float64 `json:"epsilon,omitempty"` // subset: local ε per answer
}

// Strata splits the fleet by a public device label: a stratum for each value,
// and a last one for all other devices.
type Strata struct {
	By     string    `json:"by"`
	Values []string  `json:"values"`
	S      []float64 `json:"s,omitempty"` // optional sampling rates, one per stratum
}

const (
	twoCoin = "two-coin"
	subset  = "subset"

	defaultEpsilon    = 2
	defaultConfidence = 0.95
)

// WithDefaults returns a deep copy of q in which unset fields have their defaults.
func (q *Query) WithDefaults() *Query {
	filled := *q
	filled.Window = cmp.Or(q.Window, q.Every)
	filled.Slide = cmp.Or(q.Slide, q.Every)
	filled.MaxBuckets = cmp.Or(q.MaxBuckets, 1)
	filled.Budget.Confidence = cmp.Or(q.Budget.Confidence, defaultConfidence)
	filled.Buckets = slices.Clone(q.Buckets)
	for i, b := range q.Buckets {
		filled.Buckets[i].Label = cmp.Or(b.Label, b.Match)
	}
	filled.Range = slices.Clone(q.Range)
	filled.Quantiles = append([]float64(nil), q.Quantiles...) // an empty list is signed as none
	if g := q.Groups; g != nil {
		filled.Groups = &Groups{By: g.By, Values: slices.Clone(g.Values)}
	}
	if s := q.Strata; s != nil {
		filled.Strata = &Strata{By: s.By, Values: slices.Clone(s.Values), S: slices.Clone(s.S)}
	}
	switch q.Mode {
	case Local:
		filled.Mode = ""
	case Summed:
		filled.fillSummed()
		return &filled
	}
	if q.Parameters == nil {
		filled.Budget.Epsilon = cmp.Or(q.Budget.Epsilon, defaultEpsilon)
		filled.lowerToDailyCeiling()
		return &filled
	}
	p := *q.Parameters
	if p.P != 0 || p.Q != 0 {
		p.Mechanism = cmp.Or(p.Mechanism, twoCoin)
	} else if p.Epsilon != 0 {
		p.Mechanism = cmp.Or(p.Mechanism, subset)
	}
	if !q.hasStratumRates() {
		p.S = cmp.Or(p.S, 1)
	}
	filled.Parameters = &p
	return &filled
}

// Labels returns the buckets' labels, in order.
func (q *Query) Labels() []string {
	labels := make([]string, len(q.Buckets))
	for i, b := range q.Buckets {
		labels[i] = b.Label
	}
	return labels
}

// StratumCount is 1 without strata, else one more than the values listed.
func (q *Query) StratumCount() int {
	if q.Strata == nil {
		return 1
	}
	return len(q.Strata.Values) + 1
}

// Stratum returns the stratum of a device whose Strata.By label has this value.
func (q *Query) Stratum(label string) int {
	if q.Strata != nil {
		if i := slices.Index(q.Strata.Values, label); i >= 0 {
			return i
		}
	}
	return q.StratumCount() - 1
}

// StratumLabels names each stratum. The last is "other", in brackets if a value is too.
func (q *Query) StratumLabels() []string {
	if q.Strata == nil {
		return withOther(nil)
	}
	return withOther(q.Strata.Values)
}

func (q *Query) hasStratumRates() bool { return q.Strata != nil && len(q.Strata.S) > 0 }
