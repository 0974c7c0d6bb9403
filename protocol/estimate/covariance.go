package estimate

// The two centres of scheme.Noise. A window can hold panes of both.
const (
	aroundNoValue = iota
	aroundMean
	centres
)

// covarianceTerms are the additive parts of the bins' covariance, for a query with a range or
// groups. No π in them is clipped: over many noisy bins, that would inflate a weighted sum's variance.
type covarianceTerms struct {
	every [centres]fixed // Σ m·w²·Every
	bins  []binCovariance
}

type binCovariance struct {
	own      [centres]fixed // Σ m·w²·Own·π
	sampling fixed          // Σ m·w²(1−s)·π
}

// add adds an epoch's panes if sign is 1, and takes them out again if sign is −1.
func (c *covarianceTerms) add(panes []readPane, population, sign float64) {
	scale := populationScale(panes, population)
	for _, p := range panes {
		w := scale / p.S.Float()
		weight := sign * float64(p.Answers) * w * w
		centre := aroundNoValue
		if p.noise.Centred {
			centre = aroundMean
		}
		c.every[centre].add(weight * p.noise.EveryBin(len(p.bins), float64(p.Answers)/float64(max(p.Batches, 1))))
		for i, bin := range p.bins {
			c.bins[i].own[centre].add(weight * p.noise.Own * bin.Fraction)
			c.bins[i].sampling.add(weight * max(0, 1-1/w) * bin.Fraction)
		}
	}
}

// mass is the terms of some bins, added up with weights.
type mass struct {
	bins, count, sampling float64
	own                   [centres]float64
}

func (m mass) plus(weight float64, other mass) mass {
	m.bins += weight * other.bins
	m.count += weight * other.count
	m.sampling += weight * other.sampling
	for i := range m.own {
		m.own[i] += weight * other.own[i]
	}
	return m
}

// weighted is Σ uᵢ·countᵢ. Its variance needs only the terms times u, and times u².
type weighted struct {
	first, second mass
	noValue       float64 // that bin's u
}

// plus gives a weight to bins that have none yet.
func (w weighted) plus(weight float64, bins mass) weighted {
	w.first = w.first.plus(weight, bins)
	w.second = w.second.plus(weight*weight, bins)
	return w
}

// covariance is that of one window's bins.
type covariance struct {
	bins       []mass // "no value" last
	all        mass
	every      [centres]float64
	population bool
}

// read takes the counts from t. lost is as for terms.estimates.
func (c *covarianceTerms) read(t *terms, lost float64, population bool) covariance {
	read := covariance{bins: make([]mass, len(c.bins)), population: population}
	for i, bin := range c.bins {
		m := mass{bins: 1, count: t.buckets[i].count.float()}
		m.sampling = bin.sampling.float() + m.count*lost/(1+lost)
		for centre, own := range bin.own {
			m.own[centre] = own.float()
		}
		read.bins[i] = m
		read.all = read.all.plus(1, m)
	}
	for centre, every := range c.every {
		read.every[centre] = every.float()
	}
	return read
}

// variance returns what the scheme's noise and what sampling add to a weighted sum.
func (c *covariance) variance(w weighted) (noise, sampling float64) {
	around := func(centre float64) mass { return w.second.plus(-2*centre, w.first).plus(centre*centre, c.all) }
	for i, centre := range [centres]float64{aroundNoValue: w.noValue, aroundMean: w.first.bins / c.all.bins} {
		squares := around(centre)
		noise += c.every[i]*squares.bins + squares.own[i]
	}
	sampling = w.second.sampling
	if c.population && c.all.sampling > 0 { // The number of devices is known, so only how they differ counts.
		sampling = around(w.first.sampling / c.all.sampling).sampling
	}
	return max(0, noise), max(0, sampling)
}
