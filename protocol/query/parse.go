package query

import (
	"errors"

	"privapprox/protocol/tomlfile"
)

// Parse reads a query file, fills in the defaults and checks it. name is used in
// errors, which are of type *tomlfile.Error.
func Parse(name string, data []byte) (*Query, error) {
	var written Query
	file, err := tomlfile.Decode(name, data, &written)
	if err != nil {
		return nil, err
	}
	if err := refuseZeros(file, &written); err != nil {
		return nil, err
	}
	q := written.WithDefaults()
	if err := q.checkNew(); err != nil {
		var mistake *tomlfile.Error
		if errors.As(err, &mistake) {
			return nil, file.Errorf(mistake.Key, "%s", mistake.Message)
		}
		return nil, err
	}
	return q, nil
}

// refuseZeros keeps a written zero from passing as "unset": epsilon = 0 must
// not turn into the default of 2, nor s = 0 into 1.
func refuseZeros(file *tomlfile.File, q *Query) error {
	var p Parameters
	if q.Parameters != nil {
		p = *q.Parameters
	}
	b := q.Budget
	for _, field := range []struct {
		key  string
		zero bool
	}{
		{"every", q.Every == 0}, {"window", q.Window == 0}, {"slide", q.Slide == 0}, {"duration", q.Duration == 0},
		{"max_buckets", q.MaxBuckets == 0}, {"population", q.Population == 0}, {"grid", q.Grid == 0},
		{"budget.epsilon", b.Epsilon == 0}, {"budget.confidence", b.Confidence == 0},
		{"budget.epsilon_zk", b.EpsilonZK == 0}, {"budget.error", b.Error == 0}, {"budget.latency", b.Latency == 0},
		{"budget.epsilon_per_day", b.EpsilonPerDay == 0}, {"budget.answers", b.Answers == 0}, {"budget.bytes", b.Bytes == 0},
		{"parameters.s", p.S == 0}, {"parameters.p", p.P == 0}, {"parameters.q", p.Q == 0},
		{"parameters.epsilon", p.Epsilon == 0},
	} {
		if field.zero && file.Has(field.key) {
			return file.Errorf(field.key, "%s cannot be zero; give it a value above zero", field.key)
		}
	}
	return nil
}
