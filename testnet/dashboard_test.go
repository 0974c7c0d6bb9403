package testnet

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"privapprox/protocol/estimate"
	"privapprox/protocol/wire"
)

// browser uses the routes of a testnet's dashboard.
type browser struct {
	t        *testing.T
	ctx      context.Context
	client   *http.Client
	api      string
	first    string // the first query's ID
	finished chan Summary
}

func browse(t *testing.T, config Config) *browser {
	t.Helper()
	config.Dashboard.Address, config.Clients = "127.0.0.1:0", 1
	fleet, err := Start(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	b := &browser{
		t: t, ctx: ctx, client: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}},
		api: strings.TrimSuffix(fleet.Setup().URL, "/") + "/api/v1", first: fleet.Setup().Query.ID.String(), finished: make(chan Summary, 1),
	}
	served := make(chan error, 1)
	go func() {
		served <- fleet.Serve(ctx, func(*estimate.Window) error { return nil }, func(s Summary) error { b.finished <- s; return nil })
		cancel()
	}()
	t.Cleanup(func() {
		cancel()
		if err := errors.Join(<-served, fleet.Close()); err != nil {
			t.Error(err)
		}
		if _, err := os.Stat(fleet.dir); !errors.Is(err, os.ErrNotExist) {
			t.Errorf("the state is still there (%v)", err)
		}
	})
	return b
}

// open makes a GET, or a POST if there is a body.
func (b *browser) open(path, body string) io.ReadCloser {
	b.t.Helper()
	method := http.MethodGet
	if body != "" {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(b.ctx, method, b.api+path, strings.NewReader(body))
	if err != nil {
		b.t.Fatal(err)
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := b.client.Do(request)
	if err != nil {
		b.t.Fatal(err)
	}
	if response.StatusCode >= 300 {
		defer response.Body.Close()
		text, _ := io.ReadAll(response.Body)
		b.t.Fatalf("%s: %s %s", path, response.Status, text)
	}
	return response.Body
}

func fetchJSON[T any](b *browser, path, body string) (reply T) {
	b.t.Helper()
	stream := b.open(path, body)
	defer stream.Close()
	if err := json.NewDecoder(stream).Decode(&reply); err != nil {
		b.t.Fatal(err)
	}
	return reply
}

func (b *browser) submit(definition string) string {
	b.t.Helper()
	return fetchJSON[wire.QueryStatus](b, "/queries", `{"definition": {`+definition+`}}`).ID.String()
}

func (b *browser) stop(id string) { fetchJSON[wire.QueryStatus](b, "/queries/"+id+"/stop", "{}") }

func (b *browser) history(id, parameters string) []*estimate.Window {
	b.t.Helper()
	return fetchJSON[struct{ Windows []*estimate.Window }](b, "/queries/"+id+"/history"+parameters, "").Windows
}

// windows follows a query from its start until it ends, or for n windows.
func (b *browser) windows(id string, n int) (windows []*estimate.Window) {
	b.t.Helper()
	stream := b.open("/queries/"+id+"/events?last=500", "")
	defer stream.Close()
	lines, event := bufio.NewScanner(stream), ""
	lines.Buffer(nil, 1<<20)
	for len(windows) < n && event != "end" {
		if !lines.Scan() {
			b.t.Fatalf("the events broke off after %d windows (%v)", len(windows), lines.Err())
		}
		if name, ok := strings.CutPrefix(lines.Text(), "event: "); ok {
			event = name
		} else if data, ok := strings.CutPrefix(lines.Text(), "data: "); ok && event == "window" {
			windows = append(windows, new(estimate.Window))
			if err := json.Unmarshal([]byte(data), windows[len(windows)-1]); err != nil {
				b.t.Fatal(err)
			}
		}
	}
	return windows
}

func (b *browser) summary() Summary {
	b.t.Helper()
	summary := <-b.finished
	if b.ctx.Err() != nil {
		b.t.Fatal("the replay ended before its first query")
	}
	return summary
}

// allAre checks that each window has every device's answer, truly in one bucket.
func allAre(t *testing.T, windows []*estimate.Window, n, bucket int, devices int64) {
	t.Helper()
	if len(windows) != n {
		t.Fatalf("got %d windows, want %d", len(windows), n)
	}
	for _, w := range windows {
		if w.Answers != devices || sumTruth(t, w)[bucket] != devices {
			t.Errorf("%s, ending %s: %d answers, truth %v", w.Name, w.End, w.Answers, sumTruth(t, w))
		}
	}
}

func TestDashboardQueriesRunOnRepeatedReadings(t *testing.T) {
	t.Parallel()
	b := browse(t, Config{Data: Data{Devices: 200, Epochs: 4}})
	original := sumTruth(t, b.windows(b.first, 9)...)
	if s := b.summary(); s.Epochs != 4 || s.Intervals != 6 || s.Answers != 800 {
		t.Errorf("summary: %+v", s)
	}
	if past := sumTruth(t, b.history(b.first, "?points=4")...); !slices.Equal(past, original) {
		t.Errorf("the truth is %v live, but %v in history", original, past)
	}

	// Any four epochs in a row hold the original readings.
	again := b.submit(`"name": "again", "sql": "SELECT sum(kwh) FROM readings", "every": "30m", "duration": "2h",
		"buckets": [{"match": "[0, 0.2]"}, {"match": "(0.2, 0.4]"}]`)
	if repeated := sumTruth(t, b.windows(again, 9)...); !slices.Equal(repeated, original[:2]) {
		t.Errorf("the repeated readings give %v, the original %v", repeated, original)
	}

	const rows = `"sql": "SELECT count(*) FROM readings", "buckets": [{"match": "[0, 0]"}, {"match": "[1, 1]"}, {"match": "[6, 6]"}]`
	endless := b.submit(`"name": "endless", "every": "3h", ` + rows)
	allAre(t, b.windows(endless, 2), 2, 2, 200)
	b.stop(endless)
	allAre(t, b.windows(endless, 1000)[:2], 2, 2, 200)

	broken := b.submit(`"name": "broken", "sql": "SELECT absent FROM readings", "every": "1h", "duration": "1h", "buckets": [{"match": "[0, 1]"}]`)
	if w := b.windows(broken, 1)[0]; *w.NoValue.Truth != 200 {
		t.Errorf("SQL that cannot run has %d devices truly without a value", *w.NoValue.Truth)
	}
}

func TestDashboardOutlastsItsFirstQuery(t *testing.T) {
	t.Parallel()
	config := Config{Data: Data{Devices: 100, Epochs: 100}, Faults: []Fault{ClientMalformed, ProxyDown}, Dashboard: Dashboard{Pace: 100 * time.Millisecond}}
	b := browse(t, config)
	b.windows(b.first, 1)
	const one = `"sql": "SELECT 1", "buckets": [{"match": "[1, 1]"}, {"match": "[2, 2]"}]`
	short := b.submit(`"name": "short", "every": "20m", "duration": "1h", "budget": {"latency": "30s"}, ` + one)
	allAre(t, b.windows(short, 9), 3, 0, 90)

	b.stop(b.first)
	if s := b.summary(); s.Epochs == 0 || s.Epochs == 100 {
		t.Errorf("the stopped query ran for %d epochs", s.Epochs)
	}
	allAre(t, b.windows(b.submit(`"name": "later", "every": "7m", "duration": "14m", `+one), 9), 2, 0, 90)
}

func TestDashboardTruthLeavesOutEpochsWithTooFewAnswers(t *testing.T) {
	t.Parallel()
	b := browse(t, Config{Data: Data{Devices: 60, Epochs: 1}})
	b.summary()
	// With half the devices sampled, each epoch has about an even chance to reach 30 answers.
	// All 24 fall on one side in under one run in 10⁶.
	id := b.submit(`"name": "thin", "sql": "SELECT 1", "every": "1m", "duration": "24m", "buckets": [{"match": "[1, 1]"}],
		"parameters": {"mechanism": "two-coin", "s": 0.5, "p": 0.9, "q": 0.5}`)
	b.windows(id, 99)
	if w := b.history(id, "")[0]; w.EpochsOmitted == 0 || *w.Buckets[0].Truth != int64(60*w.Epochs) {
		t.Errorf("%d epochs, %d omitted, truth %d", w.Epochs, w.EpochsOmitted, *w.Buckets[0].Truth)
	}
}

func TestStalledBrowserDoesNotHoldUpTheReplay(t *testing.T) {
	t.Parallel()
	b := browse(t, Config{Data: Data{Devices: 40, Epochs: 1}})
	b.summary()
	var buckets []string
	for i := range 1000 {
		buckets = append(buckets, fmt.Sprintf(`{"label": "%040d", "match": "[%[1]d, %[1]d]"}`, i))
	}
	id := b.submit(`"name": "wide", "sql": "SELECT 1", "every": "1m", "duration": "30m", "buckets": [` + strings.Join(buckets, ",") + `]`)

	// It reads nothing of about 6 MB, which is more than the system buffers.
	address := strings.TrimSuffix(strings.TrimPrefix(b.api, "http://"), "/api/v1")
	stalled, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	defer stalled.Close()
	err = stalled.(*net.TCPConn).SetReadBuffer(1)
	_, failure := fmt.Fprintf(stalled, "GET /api/v1/queries/%s/events?last=500 HTTP/1.1\r\nHost: %s\r\n\r\n", id, address)
	if err = errors.Join(err, failure); err != nil {
		t.Fatal(err)
	}
	if n := len(b.windows(id, 99)); n != 30 {
		t.Errorf("another browser got %d windows of 30", n)
	}
	if status, err := bufio.NewReader(stalled).ReadString('\n'); !strings.Contains(status, "200") {
		t.Errorf("the stalled browser was not being served: %q, %v", status, err)
	}
}

func TestTakenDashboardAddressFailsBeforeTheDataIsRead(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	_, err = Start(t.Context(), Config{Data: Data{File: "absent.csv"}, Dashboard: Dashboard{Address: taken.Addr().String()}})
	if err == nil || !strings.Contains(err.Error(), taken.Addr().String()) {
		t.Errorf("got %v", err)
	}
}
