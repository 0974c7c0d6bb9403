package dashboard

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"privapprox/node/internal/metrics"
	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/aggregator"
	"privapprox/roles/client"
	"privapprox/roles/proxy"
)

func scrape(t *testing.T, registry *prometheus.Registry) string {
	t.Helper()
	reply := httptest.NewRecorder()
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(reply, httptest.NewRequest(http.MethodGet, "/", nil))
	if reply.Code != http.StatusOK {
		t.Fatal(reply.Body)
	}
	return reply.Body.String()
}

// scrapeWindows returns the gauges of windows that are given as JSON.
func scrapeWindows(t *testing.T, windows ...string) string {
	t.Helper()
	g := newGauges()
	for _, text := range windows {
		var w estimate.Window
		if err := json.Unmarshal([]byte(text), &w); err != nil {
			t.Fatal(err)
		}
		g.setWindow(&w, query.Local)
	}
	return scrape(t, g.registry)
}

// samples maps each series of a scrape to its value.
func samples(scraped string) map[string]string {
	values := make(map[string]string)
	for line := range strings.Lines(scraped) {
		if cut := strings.LastIndex(line, " "); line[0] != '#' {
			values[line[:cut]] = strings.TrimSpace(line[cut:])
		}
	}
	return values
}

func promtool(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	if _, err := exec.LookPath("promtool"); err != nil && os.Getenv("CI") == "true" {
		t.Fatal(err)
	} else if err != nil {
		t.Skip("needs promtool, from the package prometheus")
	}
	return exec.CommandContext(t.Context(), "promtool", args...)
}

var everyFigure = []string{
	`{"name": "n", "unit": "kWh", "mean": {"value": 1, "error": 2}, "total": {"value": 3, "error": 4},
	"privacy": {"summed": {"epsilon": 1}}, "quantiles": [{"q": 0.95, "value": 6, "low": 5, "high": 7}],
	"groups": [{"label": "gas", "count": 8, "count_error": 9, "mean": {"value": 10, "error": 11}},
	{"label": "empty", "mean": {"value": null}, "total": {"value": 0, "error": 12}, "quantiles": [{"q": 0.95}]}]}`,
	`{"name": "b", "buckets": [{"label": "low", "count": 13, "count_error": 14}], "groups": [
	{"label": "gas", "buckets": [{"label": "low", "count": 15, "count_error": 16, "fraction": 17, "fraction_error": 18}]},
	{"label": "empty", "buckets": [{"label": "low", "fraction": null}]}]}`,
}

func TestGaugesHoldEachFigureThatIsDefined(t *testing.T) {
	got := samples(scrapeWindows(t, everyFigure...))
	const fleet, quantile = `{group="",query="n",unit="kWh"}`, `{group="",q="0.95",query="n",unit="kWh"}`
	const bucket, ofGroup = `{bucket="low",query="b",stratum=""}`, `{bucket="low",group="gas",query="b"}`
	for series, want := range map[string]string{
		"mean_value" + fleet: "1", "mean_error" + fleet: "2", "total_value" + fleet: "3", "total_error" + fleet: "4",
		"quantile_low" + quantile: "5", "quantile_value" + quantile: "6", "quantile_high" + quantile: "7",
		`group_device_epochs{group="gas",query="n"}`: "8", `group_device_epochs_error{group="gas",query="n"}`: "9",
		`mean_value{group="gas",query="n",unit="kWh"}`: "10", `total_value{group="empty",query="n",unit="kWh"}`: "0",
		"bucket_device_epochs" + bucket: "13", "bucket_device_epochs_error" + bucket: "14",
		"bucket_count" + bucket: "13", "bucket_count_error" + bucket: "14",
		"group_bucket_device_epochs" + ofGroup: "15", "group_bucket_device_epochs_error" + ofGroup: "16",
		"group_bucket_fraction" + ofGroup: "17", "group_bucket_fraction_error" + ofGroup: "18",
		`mean_value{group="empty",query="n",unit="kWh"}`:              "",
		`quantile_low{group="empty",q="0.95",query="n",unit="kWh"}`:   "",
		`group_bucket_fraction{bucket="low",group="empty",query="b"}`: "",
	} {
		if value := got["privapprox_"+series]; value != want {
			t.Errorf("%s is %q, want %q", series, value, want)
		}
	}
}

func TestPromtoolFlagsOnlyTheReleasedName(t *testing.T) {
	links := []roles.LinkStatus{{}}
	nodes := prometheus.NewRegistry()
	nodes.MustRegister(metrics.Collector(func(out metrics.Sink) error {
		out.Client(&client.Status{Proxies: links})
		out.Proxy(&proxy.Status{Partners: links, Shares: map[string]int64{"accepted": 1}})
		out.Aggregator(&aggregator.Status{
			Proxies: []wire.ProxyStatus{{Operator: "a"}}, Queries: []wire.QueryStatus{{}}, Cluster: &aggregator.ClusterStatus{},
		})
		return nil
	}))
	check := promtool(t, "check", "metrics")
	check.Stdin = strings.NewReader(scrapeWindows(t, everyFigure...) + scrape(t, nodes))
	out, err := check.CombinedOutput()
	if got := strings.TrimSpace(string(out)); !strings.HasPrefix(got, "privapprox_bucket_count ") || strings.Contains(got, "\n") {
		t.Errorf("promtool says (%v):\n%s", err, got)
	}
}

// The rules are given real scrapes, so a gauge or label that they misspell fails the test.
func TestAlertsFireOnlyWhenAWholeIntervalIsPast(t *testing.T) {
	const (
		mean     = `{"name": "load", "mean": {"value": %s, "error": %s}}`
		quantile = `{"name": "percentiles", "quantiles": [{"q": 0.95, "value": 6, "low": %s, "high": 7}]}`
		share    = `{"name": "share-above", "buckets": [{"label": "above 1.5 kWh", "fraction": 0.3, "fraction_error": %s}]}`
	)
	type object = map[string]any
	var tests []object
	for window, alert := range map[string]string{
		fmt.Sprintf(mean, "2", "0.4"): "MeanHigh", fmt.Sprintf(mean, "2", "0.6"): "",
		fmt.Sprintf(mean, "0.05", "0.04"): "MeanLow", fmt.Sprintf(mean, "0.05", "0.06"): "",
		fmt.Sprintf(mean, "null", "null"): "",
		fmt.Sprintf(quantile, "4.1"):      "PercentileHigh", fmt.Sprintf(quantile, "3.9"): "",
		fmt.Sprintf(share, "0.09"): "ShareHigh", fmt.Sprintf(share, "0.11"): "",
	} {
		var input, firing []object
		for series, value := range samples(scrapeWindows(t, window)) {
			input = append(input, object{"series": series, "values": value})
		}
		if alert != "" {
			firing = []object{{"labels": fmt.Sprintf("{alertname=%q}", alert), "value": 1}}
		}
		tests = append(tests, object{"name": window, "interval": "1m", "input_series": input, "promql_expr_test": []object{
			{"expr": `count by (alertname) (ALERTS{alertstate="firing"})`, "exp_samples": firing},
		}})
	}
	rules, err := filepath.Abs("../../examples/alerts.yml")
	if err != nil {
		t.Fatal(err)
	}
	text, err := json.Marshal(object{"rule_files": []string{rules}, "tests": tests}) // JSON is YAML
	if err != nil {
		t.Fatal(err)
	}
	file := filepath.Join(t.TempDir(), "test.yml")
	if err := os.WriteFile(file, text, 0o600); err != nil {
		t.Fatal(err)
	}
	if out, err := promtool(t, "test", "rules", file).CombinedOutput(); err != nil {
		t.Errorf("%v:\n%s", err, out)
	}
}
