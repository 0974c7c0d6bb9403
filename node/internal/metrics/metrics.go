// Package metrics turns a role's status into Prometheus metrics.
//
// No metric may depend on a reading or name a client.
package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/aggregator"
	"privapprox/roles/client"
	"privapprox/roles/proxy"
)

// Collector measures afresh at each scrape.
type Collector func(Sink) error

// Describe describes nothing, since the metrics come and go with the fleet.
func (Collector) Describe(chan<- *prometheus.Desc) {}

// Collect fails the scrape if measuring fails.
func (c Collector) Collect(out chan<- prometheus.Metric) {
	if err := c(out); err != nil {
		out <- prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
	}
}

// Sink takes one scrape's metrics. Labels are given as name, value, name, value.
type Sink chan<- prometheus.Metric

func (s Sink) put(kind prometheus.ValueType, name, help string, value float64, labels []string) {
	pairs := make(prometheus.Labels)
	for i := 0; i < len(labels); i += 2 {
		pairs[labels[i]] = labels[i+1]
	}
	description := prometheus.NewDesc("privapprox_"+name, help, nil, pairs)
	metric, err := prometheus.NewConstMetric(description, kind, value)
	if err != nil {
		metric = prometheus.NewInvalidMetric(description, err)
	}
	s <- metric
}

// Gauge reports a value that may go down.
func (s Sink) Gauge(name, help string, value float64, labels ...string) {
	s.put(prometheus.GaugeValue, name, help, value, labels)
}

// Flag reports 1 or 0.
func (s Sink) Flag(name, help string, set bool, labels ...string) {
	value := 0.0
	if set {
		value = 1
	}
	s.Gauge(name, help, value, labels...)
}

func (s Sink) counter(name, help string, value int64, labels ...string) {
	s.put(prometheus.CounterValue, name+"_total", help, float64(value), labels)
}

func (s Sink) timestamp(name, help string, t time.Time, labels ...string) {
	s.Gauge(name+"_timestamp_seconds", help, float64(max(t.Unix(), 0)), labels...)
}

func (s Sink) links(links []roles.LinkStatus) {
	for _, link := range links {
		labels := []string{"peer", link.ID.String(), "operator", link.Operator}
		s.Flag("peer_connected", "1 if the peer is connected.", link.Connected, labels...)
		s.Gauge("peer_clock_skew_seconds", "How far the peer's clock is ahead.", link.Skew.Seconds(), labels...)
	}
}

// Client reports only what is settled before any SQL runs. It takes nothing
// from an EpochReport, whose counts of failed SQL depend on the readings.
func (s Sink) Client(c *client.Status) {
	s.links(c.Proxies)
	refused := 0
	for _, q := range c.Queries {
		if q.Refused != "" {
			refused++
		}
	}
	s.Gauge("client_queries", "Queries known.", float64(len(c.Queries)))
	s.Gauge("client_queries_refused", "Queries refused.", float64(refused))
	s.Gauge("client_epsilon_spent", "The most that one device spent on local queries in the last day.", c.EpsilonSpent)
	s.Gauge("client_summed_epsilon_spent", "The same on summed queries, which comes on top.", c.SummedEpsilonSpent)
	s.counter("client_answers", "Answers made.", c.Answers)
	s.counter("client_answers_delivered", "Answers whose every share was acknowledged.", c.Delivered)
	s.counter("client_sent_bytes", "Bytes of batches sent.", c.BytesSent)
	s.timestamp("client_certificate_expiry", "When the certificate expires.", c.CertificateExpires)
}

// Proxy reports totals over all clients.
func (s Sink) Proxy(p *proxy.Status) {
	s.links(p.Aggregators)
	for _, link := range p.Partners {
		s.Flag("proxy_partner_connected", "1 if the last call with a partner for summed queries succeeded.", link.Connected,
			"peer", link.ID.String(), "operator", link.Operator)
	}
	s.Gauge("proxy_clients", "Certified clients connected.", float64(p.Clients))
	s.Gauge("proxy_queries", "Queries known.", float64(p.Queries))
	for verdict, n := range p.Shares {
		s.counter("proxy_shares", "Shares received.", n, "verdict", verdict)
	}
	s.counter("proxy_received_bytes", "Bytes of batches received.", p.BytesReceived)
	s.Gauge("proxy_disk_bytes", "Bytes of shares held.", float64(p.DiskUsed))
	s.Gauge("proxy_max_disk_bytes", "The cap on those.", float64(p.MaxDisk))
	s.Gauge("proxy_open_epochs", "Epochs that are taking shares.", float64(p.OpenEpochs))
	s.Gauge("proxy_runs_waiting", "Sealed runs that the aggregator has yet to take.", float64(p.RunsWaiting))
	s.counter("proxy_runs_delivered", "Runs that the aggregator took.", p.RunsDelivered)
	s.timestamp("proxy_last_delivery", "When it last took one, or 0.", p.LastDelivery)
}

// Aggregator reports how many answers came, and nothing of what they said.
func (s Sink) Aggregator(a *aggregator.Status) {
	if c := a.Cluster; c != nil {
		s.Flag("cluster_usable", "1 if the NATS cluster can be used.", c.Problem == "")
		s.Gauge("cluster_replicas", "Copies that the streams should have.", float64(c.Replicas))
		s.Gauge("cluster_replicas_current", "The fewest copies that any stream has up to date.", float64(c.Current))
		s.Gauge("cluster_run_bytes", "Runs that wait to be tallied.", float64(c.RunBytes))
		s.Gauge("cluster_tasks", "Tasks in the work queue.", float64(c.Tasks))
		s.counter("cluster_shares_joined", "Shares that this aggregator has joined.", c.SharesJoined)
	}
	for _, p := range a.Proxies {
		labels := []string{"peer", p.ID.String(), "operator", p.Operator}
		s.Flag("peer_connected", "1 if the peer is connected.", p.Connected, labels...)
		s.counter("aggregator_runs", "Epochs closed with the proxy's run.", p.Runs, labels...)
		s.counter("aggregator_runs_missed", "Epochs closed without it.", p.Missed, labels...)
		s.counter("aggregator_shares", "Shares in its runs.", p.Shares, labels...)
		s.counter("aggregator_shares_rejected", "Its shares of rejected answers.", p.Rejected, labels...)
		s.counter("aggregator_shares_incomplete", "Its shares of incomplete answers.", p.Incomplete, labels...)
		s.counter("aggregator_shares_late", "Its shares that came after their epoch closed.", p.Late, labels...)
	}
	for _, q := range a.Queries {
		labels := []string{"query", q.ID.String(), "name", q.Name}
		s.Flag("aggregator_query_waiting", "1 if an epoch is overdue for want of proxies.", q.State == wire.Waiting, labels...)
		s.Gauge("aggregator_last_answers", "Valid answers in the last closed epoch.", float64(q.LastAnswers), labels...)
	}
}
