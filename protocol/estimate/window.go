package estimate

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// The values of Window.Status.
const (
	StatusOK       = "ok"
	StatusDegraded = "degraded" // a proxy never sealed, an epoch or a pane was left out, or many answers were lost
	StatusTooFew   = "too_few"  // no epoch reached the minimum batch
)

const (
	noValueLabel      = "no value"
	defaultConfidence = 0.95
	// muchLost is the part of the answers from which loss is a likely cause of a null mean.
	muchLost = 0.1
)

// Window is a published result. Its JSON form is a contract with scripts.
type Window struct {
	Query  query.ID  `json:"query"`
	Name   string    `json:"name"`
	Start  time.Time `json:"start"`
	End    time.Time `json:"end"`
	Status string    `json:"status"`
	// Answers are those behind the estimates or, under StatusTooFew, all that were valid.
	Answers       int64 `json:"answers"`
	Rejected      int64 `json:"rejected"`
	Incomplete    int64 `json:"incomplete"`
	Epochs        int   `json:"epochs"`         // behind the estimates
	EpochsOmitted int   `json:"epochs_omitted"` // the others that were read
	// AnswersDropped are the valid answers of strata's panes under the minimum
	// batch, in the epochs behind the estimates. No estimate includes them.
	AnswersDropped int64 `json:"answers_dropped,omitempty"`
	// EpochsSampled is how many epochs were read, if not all from Start to End.
	EpochsSampled int       `json:"epochs_sampled,omitempty"`
	Confidence    float64   `json:"confidence"`
	Plan          Plan      `json:"plan"`
	Privacy       Privacy   `json:"privacy"`
	Buckets       []Bucket  `json:"buckets"`  // never nil
	NoValue       *Bucket   `json:"no_value"` // nil without estimates, or if max_buckets is above 1
	Strata        []Stratum `json:"strata,omitempty"`
	// A query with a range has a Unit and Numbers in place of Buckets. With groups, those are of all groups together.
	Unit string `json:"unit,omitempty"`
	Numbers
	Groups  []Group  `json:"groups,omitempty"`
	Profile *Profile `json:"profile,omitempty"`
	// Note names a likely cause of a status or figure that would mislead by itself.
	Note string `json:"note,omitempty"`
}

// Plan is the newest revision in force in a window.
type Plan struct {
	Revision  uint32         `json:"revision"`
	Mechanism mechanism.Kind `json:"mechanism"`
	S         float64        `json:"s"` // the highest of the strata's
}

// Bucket is an estimate in device-epochs, and as a fraction of them all. It is
// unbiased, so it can be negative. An error is the half-width of an interval.
type Bucket struct {
	Label         string  `json:"label"`
	Count         float64 `json:"count"`
	CountError    float64 `json:"count_error"`
	Fraction      float64 `json:"fraction"`
	FractionError float64 `json:"fraction_error"`
	// RelativeError is CountError/|Count|, and nil where Count is 0.
	RelativeError *float64 `json:"relative_error"`
	Truth         *int64   `json:"truth,omitempty"` // set by the testnet alone
}

// Stratum is the part of a window that comes from one stratum.
type Stratum struct {
	Label   string   `json:"label"`
	S       float64  `json:"s"`
	Answers int64    `json:"answers"`
	Buckets []Bucket `json:"buckets"` // empty without answers; never nil
	NoValue *Bucket  `json:"no_value"`
}

// Window estimates from the epochs in the Sum, which should be those from
// from up to, but not including, until. One that is missing counts as omitted.
func (s *Sum) Window(from, until query.Epoch) Window {
	return s.window(from, until, max(int(until-from), len(s.members)), nil)
}

// window estimates from read epochs. d is nil unless they are a sample of the range.
func (s *Sum) window(from, until query.Epoch, read int, d *draw) Window {
	all := s.newTerms()
	for i := range s.strata {
		all.merge(&s.strata[i])
	}
	w := Window{
		Query: s.id, Name: s.query.Name, Start: s.query.Start(from).UTC(), End: s.query.Start(until).UTC(),
		Status: StatusOK, Answers: all.answers, Rejected: s.rejected, Incomplete: s.incomplete,
		Epochs: int(s.included), EpochsOmitted: read - int(s.included), AnswersDropped: s.dropped,
		Confidence: defaultConfidence, Privacy: s.privacy(), Unit: s.query.Unit,
	}
	if c := s.query.Budget.Confidence; c > 0 && c < 1 {
		w.Confidence = c
	}
	for _, plans := range s.plans {
		if p := plans.first(); p.params.Kind != "" && p.revision >= w.Plan.Revision {
			w.Plan = Plan{p.revision, p.params.Kind, max(w.Plan.S, rate(p.s))}
		}
	}

	var lost float64
	switch {
	case s.included == 0:
		w.Status = StatusTooFew
		w.Answers = s.omittedAnswers
		w.Buckets = []Bucket{}
		s.noteSumming(&w)
		return w
	case s.degraded > 0 || w.EpochsOmitted > 0:
		w.Status = StatusDegraded
	}
	if s.query.Population <= 0 { // A count of N·θ does not fall when answers are lost.
		lost = float64(s.lost) / float64(all.answers)
	}
	w.Buckets, w.NoValue = s.buckets(&all, w.Confidence, lost, d, len(s.strata))
	var clipping string
	if s.covariance != nil {
		clipping = s.readParts(&w, w.Buckets, lost, d)
	}
	w.noteLoss(s.lost, s.query.Range)
	s.noteSumming(&w)
	w.noteNoValue(s.query)
	if clipping != "" {
		w.remark(clipping)
	}

	if len(s.strata) > 1 {
		for i, label := range s.query.StratumLabels() {
			stratum := Stratum{Label: label, S: rate(s.plans[i].first().s), Answers: s.strata[i].answers}
			stratum.Buckets, stratum.NoValue = s.buckets(&s.strata[i], w.Confidence, lost, d, i)
			w.Strata = append(w.Strata, stratum)
		}
	}
	return w
}

// noteLoss degrades a window whose lost answers could move a fraction, or the mean, by more than
// its error. The errors take loss to be random, but a gateway loses all its answers together.
func (w *Window) noteLoss(lost int64, ends []float64) {
	part := float64(lost) / (float64(lost) + float64(w.Answers))
	var harm string
	switch mean := w.Mean; {
	case mean != nil && mean.Value != nil && part*max(*mean.Value-ends[0], ends[1]-*mean.Value) > *mean.Error:
		harm = "the mean can be off by that part of the range"
	case slices.ContainsFunc(w.Buckets, func(b Bucket) bool { return part > b.FractionError }):
		harm = "a fraction can be off by that many points"
	case slices.ContainsFunc(w.Groups, func(g Group) bool { return g.movedBy(w.lostDevices(lost), ends) }):
		harm = "a group that they all belong to can be off by"
	case mean != nil && mean.Value == nil && part > muchLost:
		harm = "a figure can be off by that part of its range"
	default:
		return
	}
	w.Status = StatusDegraded
	w.Note = fmt.Sprintf("%.3g%% of the answers were lost, as when a gateway is late or a proxy fails. "+
		"If those devices differ from the rest, %s more than its error.", 100*part, harm)
}

// lostDevices is how many devices the lost answers stand for.
func (w *Window) lostDevices(lost int64) float64 { return float64(lost) / cmp.Or(w.Plan.S, 1) }

// movedBy reports whether so many more devices could move one of a group's figures by more than its error.
func (g Group) movedBy(devices float64, ends []float64) bool {
	part := devices / (devices + g.Count)
	if mean := g.Mean; mean != nil && mean.Value != nil {
		return part*max(*mean.Value-ends[0], ends[1]-*mean.Value) > *mean.Error
	}
	return slices.ContainsFunc(g.Buckets, func(b GroupBucket) bool { return b.FractionError != nil && part > *b.FractionError })
}

// remark adds a note that is no cause of the status. A degraded window's note is read as one, so a cause goes first.
func (w *Window) remark(note string) {
	if w.Status == StatusDegraded && w.Note == "" {
		w.Note = "Answers may be missing."
	}
	w.Note = strings.TrimSpace(w.Note + " " + note)
}

// noteSumming puts first the causes of missing answers that only a summed query has.
func (s *Sum) noteSumming(w *Window) {
	var notes []string
	switch {
	case s.withheld > 0 && s.consented == 0:
		notes = append(notes, "No connected device had consented to summed queries.")
	case s.withheld > 0:
		part := float64(s.withheld) / (float64(s.withheld) + float64(s.consented))
		notes = append(notes, fmt.Sprintf(
			"%.3g%% of the connected devices had not consented to summed queries, so the answers are from the others alone.", 100*part))
	}
	if s.idleCells > 0 {
		notes = append(notes, "A cell's devices could not answer, since fewer than two operators' proxies summed there.")
	}
	if s.failedBatches > 0 {
		notes = append(notes, fmt.Sprintf(
			"Batches lost or refused: %d. A proxy gave no sum, or one that did not fit its partner's.", s.failedBatches))
	}
	w.Note = strings.TrimSpace(strings.Join(append(notes, w.Note), " "))
}

func (s *Sum) buckets(t *terms, confidence, lost float64, d *draw, stratum int) (buckets []Bucket, noValue *Bucket) {
	if t.answers == 0 {
		return []Bucket{}, nil
	}
	buckets = t.estimates(confidence, lost, s.query.Invert, d, stratum)
	for i, label := range s.query.Labels() {
		buckets[i].Label = label
	}
	bins := s.query.Bins()
	if len(buckets) > bins {
		noValue = new(buckets[bins])
		noValue.Label = noValueLabel
	}
	return buckets[:bins:bins], noValue
}

// rate drops the digits that a Prob is too coarse to hold, so that 0.6 prints as 0.6.
func rate(s mechanism.Prob) float64 { return math.Round(s.Float()*1e9) / 1e9 }
