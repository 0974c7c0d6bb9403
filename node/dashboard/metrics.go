package dashboard

import (
	"context"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
)

// metrics offers each running query's latest window. A window without a result
// has no bucket gauges, so that it shows as a gap and never as zero.
func (a *api) metrics(w http.ResponseWriter, r *http.Request) {
	registry := prometheus.NewRegistry()
	gauges := make(map[string]*prometheus.GaugeVec)
	set := func(name, help string, value float64, labels prometheus.Labels) {
		if gauges[name] == nil {
			var names []string
			for label := range labels {
				names = append(names, label)
			}
			gauges[name] = prometheus.NewGaugeVec(prometheus.GaugeOpts{Namespace: "privapprox", Name: name, Help: help}, names)
			registry.MustRegister(gauges[name])
		}
		gauges[name].With(labels).Set(value)
	}
	o := a.overview(r.Context())
	up := o.Connected
	for _, q := range o.Queries {
		if !o.Connected || q.State.Ended() || q.State == wire.Stopping {
			continue
		}
		window, err := a.latestWindow(r.Context(), q.QueryStatus)
		up = up && err == nil
		if window != nil {
			setWindow(set, window, q.Query.Mode)
		}
	}
	set("aggregator_up", "1 if the aggregator answered.", flag(up), nil)
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(w, r)
}

func flag(is bool) float64 {
	if is {
		return 1
	}
	return 0
}

// latestWindow returns nil before the first.
func (a *api) latestWindow(ctx context.Context, status *wire.QueryStatus) (*estimate.Window, error) {
	q := status.Query
	slide := query.Epoch(q.SlideEpochs())
	until := status.NextEpoch - (status.NextEpoch%slide+slide)%slide
	if until <= status.Plan.First {
		return nil, nil
	}
	last := wire.History{From: q.Start(until).Add(-q.Window.Std()), To: q.Start(until)}
	for window, err := range a.Analyst.History(ctx, status.ID.String(), last) {
		return window, err
	}
	return nil, nil
}

func setWindow(set func(name, help string, value float64, labels prometheus.Labels), w *estimate.Window, mode string) {
	ofQuery := prometheus.Labels{"query": w.Name}
	set("window_end_timestamp_seconds", "When the latest window ended.", float64(w.End.UnixMilli())/1000, ofQuery)
	set("window_answers", "Valid answers in the window.", float64(w.Answers), ofQuery)
	switch p := w.Privacy; {
	case p.Summed != nil:
		const assumes = ", at delta 1e-6, while one proxy of a device's pair is honest."
		set("window_summed_epsilon", "Epsilon of one summed answer"+assumes, p.Summed.Epsilon, ofQuery)
		set("window_summed_epsilon_per_day", "Epsilon of a day's summed answers"+assumes, p.Summed.EpsilonPerDay, ofQuery)
	case mode != query.Summed:
		set("window_epsilon", "Local epsilon of one answer.", p.Epsilon, ofQuery)
	}
	set("window_confidence", "Confidence of the window's errors.", w.Confidence, ofQuery)
	for _, status := range []string{estimate.StatusOK, estimate.StatusDegraded, estimate.StatusTooFew} {
		set("window_status", "1 for the window's status.", flag(w.Status == status), prometheus.Labels{"query": w.Name, "status": status})
	}
	for _, stratum := range append([]estimate.Stratum{{Buckets: w.Buckets, NoValue: w.NoValue}}, w.Strata...) {
		buckets := stratum.Buckets
		if stratum.NoValue != nil {
			buckets = append([]estimate.Bucket{*stratum.NoValue}, buckets...)
		}
		for _, b := range buckets {
			labels := prometheus.Labels{"query": w.Name, "stratum": stratum.Label, "bucket": b.Label}
			set("bucket_count", "Estimated device-epochs in the bucket.", b.Count, labels)
			set("bucket_count_error", "Half-width of the count's interval.", b.CountError, labels)
			set("bucket_fraction", "Estimated fraction in the bucket.", b.Fraction, labels)
			set("bucket_fraction_error", "Half-width of the fraction's interval.", b.FractionError, labels)
		}
	}
}
