package dashboard

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
)

// gauges are those of one scrape.
type gauges struct {
	registry *prometheus.Registry
	byName   map[string]*prometheus.GaugeVec
}

func newGauges() *gauges {
	return &gauges{registry: prometheus.NewRegistry(), byName: make(map[string]*prometheus.GaugeVec)}
}

func (g *gauges) set(name, help string, value float64, labels prometheus.Labels) {
	if g.byName[name] == nil {
		options := prometheus.GaugeOpts{Namespace: "privapprox", Name: name, Help: help}
		g.byName[name] = prometheus.NewGaugeVec(options, slices.Collect(maps.Keys(labels)))
		g.registry.MustRegister(g.byName[name])
	}
	g.byName[name].With(labels).Set(value)
}

// setKnown leaves out a figure that the noise left undefined.
func (g *gauges) setKnown(name, help string, value *float64, labels prometheus.Labels) {
	if value != nil {
		g.set(name, help, *value, labels)
	}
}

// metrics offers each running query's latest window. A figure without a result
// has no gauge, so that it shows as a gap and never as zero.
func (a *api) metrics(w http.ResponseWriter, r *http.Request) {
	g := newGauges()
	o := a.overview(r.Context())
	up := o.Connected
	for _, q := range o.Queries {
		if !o.Connected || q.State.Ended() || q.State == wire.Stopping {
			continue
		}
		window, err := a.latestWindow(r.Context(), q.QueryStatus)
		up = up && err == nil
		if window != nil {
			g.setWindow(window, q.Query.Mode)
		}
	}
	g.set("aggregator_up", "1 if the aggregator answered.", flag(up), nil)
	promhttp.HandlerFor(g.registry, promhttp.HandlerOpts{}).ServeHTTP(w, r)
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

func (g *gauges) setWindow(w *estimate.Window, mode string) {
	ofQuery := prometheus.Labels{"query": w.Name}
	g.set("window_end_timestamp_seconds", "When the latest window ended.", float64(w.End.UnixMilli())/1000, ofQuery)
	g.set("window_answers", "Valid answers in the window.", float64(w.Answers), ofQuery)
	switch p := w.Privacy; {
	case p.Summed != nil:
		const assumes = ", at delta 1e-6, while one proxy of a device's pair is honest."
		g.set("window_summed_epsilon", "Epsilon of one summed answer"+assumes, p.Summed.Epsilon, ofQuery)
		g.set("window_summed_epsilon_per_day", "Epsilon of a day's summed answers"+assumes, p.Summed.EpsilonPerDay, ofQuery)
	case mode != query.Summed:
		g.set("window_epsilon", "Local epsilon of one answer.", p.Epsilon, ofQuery)
	}
	g.set("window_confidence", "Confidence of the window's errors.", w.Confidence, ofQuery)
	for _, status := range []string{estimate.StatusOK, estimate.StatusDegraded, estimate.StatusTooFew} {
		labels := prometheus.Labels{"query": w.Name, "status": status}
		g.set("window_status", "1 for the window's status.", flag(w.Status == status), labels)
	}
	g.setBuckets(w)
	g.setNumbers(w, "", w.Numbers)
	for _, group := range w.Groups {
		g.setGroup(w, group)
	}
}

const (
	countErrorHelp    = "Half-width of the count's interval."
	fractionErrorHelp = "Half-width of the fraction's interval."
)

func (g *gauges) setBuckets(w *estimate.Window) {
	for _, stratum := range append([]estimate.Stratum{{Buckets: w.Buckets, NoValue: w.NoValue}}, w.Strata...) {
		buckets := stratum.Buckets
		if stratum.NoValue != nil {
			buckets = append([]estimate.Bucket{*stratum.NoValue}, buckets...)
		}
		for _, b := range buckets {
			labels := prometheus.Labels{"query": w.Name, "stratum": stratum.Label, "bucket": b.Label}
			g.set("bucket_device_epochs", "Estimated device-epochs in the bucket.", b.Count, labels)
			g.set("bucket_device_epochs_error", countErrorHelp, b.CountError, labels)
			g.set("bucket_fraction", "Estimated fraction in the bucket.", b.Fraction, labels)
			g.set("bucket_fraction_error", fractionErrorHelp, b.FractionError, labels)
			// Prometheus keeps the suffix _count for histograms, but users' charts rely on these names.
			g.set("bucket_count", "The same as privapprox_bucket_device_epochs.", b.Count, labels)
			g.set("bucket_count_error", countErrorHelp, b.CountError, labels)
		}
	}
}

func (g *gauges) setGroup(w *estimate.Window, group estimate.Group) {
	labels := prometheus.Labels{"query": w.Name, "group": group.Label}
	g.set("group_device_epochs", "Estimated device-epochs with a value in the group.", group.Count, labels)
	g.set("group_device_epochs_error", countErrorHelp, group.CountError, labels)
	for _, b := range group.Buckets {
		labels["bucket"] = b.Label
		g.set("group_bucket_device_epochs", "Estimated device-epochs in the group's bucket.", b.Count, labels)
		g.set("group_bucket_device_epochs_error", countErrorHelp, b.CountError, labels)
		g.setKnown("group_bucket_fraction", "Estimated fraction of the group in the bucket.", b.Fraction, labels)
		g.setKnown("group_bucket_fraction_error", fractionErrorHelp, b.FractionError, labels)
	}
	g.setNumbers(w, group.Label, group.Numbers)
}

// setNumbers takes an empty group for the whole fleet.
func (g *gauges) setNumbers(w *estimate.Window, group string, n estimate.Numbers) {
	labels := prometheus.Labels{"query": w.Name, "group": group, "unit": w.Unit}
	for name, figure := range map[string]*estimate.Figure{"mean": n.Mean, "total": n.Total} {
		if figure != nil {
			g.setKnown(name+"_value", "Estimated "+name+" of the clipped values.", figure.Value, labels)
			g.setKnown(name+"_error", "Half-width of the "+name+"'s interval.", figure.Error, labels)
		}
	}
	for _, quantile := range n.Quantiles {
		labels["q"] = strconv.FormatFloat(quantile.Q, 'f', -1, 64) // Prometheus keeps "quantile" for summaries
		g.setKnown("quantile_value", "Estimated quantile of the clipped values.", quantile.Value, labels)
		g.setKnown("quantile_low", "Lower end of the quantile's interval.", quantile.Low, labels)
		g.setKnown("quantile_high", "Upper end of the quantile's interval.", quantile.High, labels)
	}
}
