package plan

import (
	"cmp"
	"math"
	"slices"

	"privapprox/protocol/internal/interval"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/share"
)

// Fleet is what the planner knows of the devices and the servers. Any field may
// be zero: unknown, or a fleet's default.
type Fleet struct {
	// Devices has the number in each stratum, or one total, which is then taken
	// to be split evenly.
	Devices []float64
	// Clients carry the devices. Unknown, each device is taken to be its own.
	Clients                   float64
	Shares, Proxies, MinBatch int
	// Throughput is the answers a second that the aggregator has joined.
	Throughput float64
	// MaxRate caps the sampling rates, to keep within devices' daily ε.
	MaxRate float64
	// Cells are taken to be of one size. A summed query has a batch in each, with noise of its own.
	Cells int
}

// Sizes on the wire. A test of package wire keeps them true.
const (
	// EntryBytes goes with each share: its slot and message ID.
	EntryBytes = 4 + share.IDSize
	// BatchBytes goes with each batch: its length and header.
	BatchBytes = 4 + 30
)

const (
	// batchSigmas of headroom make an epoch miss the minimum batch about once in 30,000.
	batchSigmas = 4
	// ceilingSigmas of headroom keep 99 epochs in 100 under a ceiling on answers or bytes.
	ceilingSigmas = 2.33
	// joinPart is the part of the latency left after the seal that the join may
	// take. The rest is for sorting and delivery.
	joinPart = 0.25
)

// model predicts what a plan gives on a fleet.
type model struct {
	query *query.Query
	Fleet
	devices float64 // all of them; 0 if unknown
	// growth is how many times more devices than now a ceiling must allow for.
	growth float64
	// batches is how many times an epoch carries a batch's noise.
	batches float64
	// fractions has each bucket's, overall, and byStratum those of each stratum.
	// Both are nil before the first result.
	fractions []float64
	byStratum [][]float64
	// byBin has each bin's fraction, once a query with a range has had answers.
	byBin   []float64
	schemes scheme.Choice
}

func newModel(q *query.Query, f Fleet) (*model, error) {
	if q.Range != nil && q.Grid == 0 {
		q = q.WithGrid(bestGrid(q, f))
	}
	schemes, err := scheme.Choose(q)
	return modelWith(schemes, q, f), err
}

func modelWith(schemes scheme.Choice, q *query.Query, f Fleet) *model {
	f.Cells = max(f.Cells, 1)
	f.Shares = cmp.Or(f.Shares, 2)
	f.MinBatch = cmp.Or(f.MinBatch, 30)
	f.MaxRate = min(cmp.Or(f.MaxRate, 1), 1)
	f.Proxies = max(cmp.Or(f.Proxies, 3), f.Shares)
	m := &model{query: q, Fleet: f, growth: 1, batches: float64(f.Cells), schemes: schemes}
	m.setDevices(f.Devices)
	return m
}

func (m *model) setDevices(devices []float64) {
	m.devices = sum(devices)
	if strata := m.query.StratumCount(); len(devices) != strata {
		devices = slices.Repeat([]float64{m.devices / float64(strata)}, strata)
	}
	m.Devices = devices
}

func sum(values []float64) (total float64) {
	for _, value := range values {
		total += value
	}
	return total
}

// answers returns the mean of an epoch's answers, and their standard deviation.
func (m *model) answers(rates []float64) (mean, deviation float64) {
	var variance float64
	for stratum, s := range rates {
		mean += m.Devices[stratum] * s
		variance += m.Devices[stratum] * s * (1 - s)
	}
	return mean, math.Sqrt(variance)
}

// bytes returns what all clients send for so many answers.
func (m *model) bytes(answers float64) float64 {
	shares := answers * float64(m.Shares)
	proxies := float64(m.Proxies)
	header := float64(BatchBytes)
	if m.summed() { // all of a client's reports go to one pair
		proxies = 2
		header += reportsBytes
	}
	batches := shares
	if m.Clients > 0 {
		batches = min(shares, m.Clients*proxies+shares/1000) // a large batch is cut up
	}
	return shares*(EntryBytes+m.schemes.MeanShareSize) + batches*header
}

// exceeded names the ceiling that some rates break, with that much headroom.
func (m *model) exceeded(rates []float64, sigmas float64) Limit {
	mean, deviation := m.answers(rates)
	answers := m.growth*mean + sigmas*math.Sqrt(m.growth)*deviation
	switch b := m.query.Budget; {
	case b.Answers != 0 && answers > float64(b.Answers):
		return LimitAnswers
	case b.Bytes != 0 && m.bytes(answers) > float64(b.Bytes):
		return LimitBytes
	case m.summed() && answers > m.verifiable():
		return LimitVerification
	case m.summed(): // the aggregator joins nothing
		return ""
	case b.Latency != 0 && m.Throughput > 0 && answers > m.Throughput*joinPart*(b.Latency-deadlinesOf(m.query).Due()).Std().Seconds():
		return LimitLatency
	}
	return ""
}

// batchRate returns the lowest rate at which so many devices safely clear the
// minimum batch: the root of n·s − z·√(n·s·(1−s)) = batch.
func (m *model) batchRate(n float64) float64 {
	const z2 = batchSigmas * batchSigmas
	batch := float64(m.MinBatch)
	n /= m.leastBatches()
	if n <= batch {
		return 1
	}
	return min((2*batch+z2+math.Sqrt(z2*z2+4*batch*z2*(1-batch/n)))/(2*(n+z2)), 1)
}

// strataRates returns each stratum's batchRate.
func (m *model) strataRates() []float64 {
	rates := make([]float64, len(m.Devices))
	for stratum, n := range m.Devices {
		rates[stratum] = m.batchRate(n)
	}
	return rates
}

// errorOf returns what budget.error is a target for: the error of the mean if
// the query has a range, and else that of the widest bucket's fraction.
func (m *model) errorOf(rates []float64, chosen scheme.Scheme) float64 {
	switch {
	case m.query.Range != nil:
		return m.sampleOf(rates[0], chosen).meanError(m.whole())
	case m.query.Groups != nil:
		return m.sampleOf(rates[0], chosen).pooledFractionError()
	}
	return m.fractionError(rates, chosen)
}

// fractionError returns the half-width of the widest bucket's fraction in a
// full window. Before the first result it is that of the worst possible bucket.
func (m *model) fractionError(rates []float64, chosen scheme.Scheme) float64 {
	noise := chosen.Noise()
	noise.Batch *= m.batches
	// With no size to go by, the rates that are best for one device are best for all.
	devices := cmp.Or(m.devices, 1)
	epochs := float64(m.query.WindowEpochs())
	residual := func(theta float64, bucket int) (c interval.Count) {
		for stratum, s := range rates {
			pi := theta
			if m.byStratum != nil && m.byStratum[stratum] != nil {
				pi = m.byStratum[stratum][bucket]
			}
			weight := 1 / float64(len(rates))
			if m.devices > 0 {
				weight = m.Devices[stratum] / devices
			}
			bin := scheme.Bin{Fraction: pi, Noise: noise.PerAnswer(pi, devices*weight*s)}
			c.Variance += devices * epochs * weight * bin.Variance(s, theta) / s
			c.Slope += weight * ((1-s)*math.Abs(1-2*theta) + noise.Slope()) / s
			c.Step += weight / (s * noise.Gap())
		}
		return c
	}
	answers, _ := m.answers(rates)
	// The expansion is far cheaper inside a search, and within 1% from 10 degrees of freedom.
	t := interval.QuickQuantile(m.query.Budget.Confidence, max(max(answers-float64(len(rates)), 1)*epochs, 10))
	var worst float64
	consider := func(theta float64, bucket int) {
		c := residual(theta, bucket)
		if m.devices == 0 { // One device's reports would all be rare.
			c = interval.Count{Variance: c.Variance}
		}
		worst = max(worst, c.HalfWidth(t))
	}
	for bucket, theta := range m.fractions {
		consider(theta, bucket)
	}
	if m.fractions == nil {
		consider(0, 0)
		consider(1, 0)
		// The variance is a parabola in θ, which three points fix.
		atZero := residual(0, 0).Variance
		atOne := residual(1, 0).Variance
		if bend := 2*residual(0.5, 0).Variance - atZero - atOne; bend > 0 {
			consider(interval.Clip(0.5+(atOne-atZero)/(4*bend)), 0)
		}
	}
	return worst / (devices * epochs)
}
