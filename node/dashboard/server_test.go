package dashboard

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
)

func TestOnlyLoopbackGoesWithoutAToken(t *testing.T) {
	for _, c := range [][2]string{{"0.0.0.0:0", ""}, {":0", ""}, {"127.0.0.1", ""}, {"127.0.0.1:0", "short"}} {
		if _, err := Listen(c[0], c[1]); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("%q: got %v", c, err)
		}
	}
}

func TestGuard(t *testing.T) {
	const secret, asJSON = "0123456789abcdef", "Content-Type: application/json"
	for _, c := range []struct {
		token, request string
		headers        []string
		want           int
	}{
		{"", "GET http://localhost:1/", nil, http.StatusOK},
		{"", "GET http://[::1]:1/", nil, http.StatusOK},
		{"", "GET http://rebound.example:1/", nil, http.StatusForbidden},
		{"", "POST http://localhost:1/", []string{asJSON, "Origin: http://localhost:1"}, http.StatusOK},
		{"", "POST http://localhost:1/", []string{asJSON, "Origin: http://localhost:2"}, http.StatusForbidden},
		{"", "POST http://localhost:1/", []string{asJSON, "Sec-Fetch-Site: cross-site"}, http.StatusForbidden},
		{"", "POST http://localhost:1/", []string{"Content-Type: text/plain"}, http.StatusUnsupportedMediaType},
		{"", "GET http://localhost:1/", []string{"Forwarded: for=192.0.2.1"}, http.StatusForbidden},
		{"", "POST http://localhost:1/", []string{asJSON, "X-Forwarded-For: 192.0.2.1"}, http.StatusForbidden},
		{secret, "POST http://localhost:1/", []string{asJSON, "X-Forwarded-For: 192.0.2.1"}, http.StatusUnauthorized},
		{secret, "POST http://localhost:1/", []string{asJSON, "X-Forwarded-For: 192.0.2.1", "Authorization: Bearer " + secret}, http.StatusOK},
		{secret, "GET http://localhost:1/metrics", nil, http.StatusUnauthorized},
		{secret, "GET http://localhost:1/?token=wrong", nil, http.StatusUnauthorized},
		{secret, "GET http://rebound.example:1/", nil, http.StatusForbidden},
		{secret, "GET http://office.example:1/?token=" + secret, nil, http.StatusSeeOther},
		{secret, "GET http://office.example:1/metrics", []string{"Authorization: Bearer " + secret}, http.StatusOK},
	} {
		s, err := Listen("127.0.0.1:0", c.token)
		if err != nil {
			t.Fatal(err)
		}
		guarded := s.guard(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
		method, target, _ := strings.Cut(c.request, " ")
		request, response := httptest.NewRequest(method, target, nil), httptest.NewRecorder()
		for _, header := range c.headers {
			name, value, _ := strings.Cut(header, ": ")
			request.Header.Set(name, value)
		}
		guarded.ServeHTTP(response, request)
		if response.Code != c.want {
			t.Errorf("%+v: got %d", c, response.Code)
		}
		if cookie := response.Header().Get("Set-Cookie"); cookie != "" {
			request, response = httptest.NewRequest(http.MethodGet, "http://office.example:1/", nil), httptest.NewRecorder()
			request.Header.Set("Cookie", strings.Split(cookie, ";")[0])
			guarded.ServeHTTP(response, request)
			if response.Code != http.StatusOK {
				t.Errorf("the cookie got %d", response.Code)
			}
		}
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	}
}

const definition = `{"definition": {"name": "use", "sql": "SELECT kwh\nFROM readings", "every": "30m",
	"buckets": [{"match": "[0, 1]"}, {"label": "<b>\"high\"</b>", "match": "(1, inf)"}], "budget": {"epsilon": 1.5}}}`

func forecastOf(t *testing.T, body string) forecast {
	t.Helper()
	var d draft
	if err := json.Unmarshal([]byte(body), &d); err != nil {
		t.Fatal(err)
	}
	return d.forecast(&wire.FleetStatus{Devices: 1000, EpsilonPerDay: 40, Policy: fleet.SuggestedPolicy{MaxEpsilonPerAnswer: 4, MaxEpsilonPerDay: 100}})
}

func TestForecast(t *testing.T) {
	f := forecastOf(t, definition)
	q, err := query.Parse("saved.toml", []byte(f.File))
	if err != nil || q.SQL != "SELECT kwh\nFROM readings" || q.Buckets[1].Label != `<b>"high"</b>` {
		t.Fatalf("the file reads back as %+v, %v:\n%s", q, err, f.File)
	}
	if f.Expected.EpsilonPerDay != 73.5 || len(f.Warnings) != 1 || !strings.Contains(f.Warnings[0], "will be refused") {
		t.Errorf("got %+v and %q", f.Expected, f.Warnings)
	}
	for i, point := range f.Curve[1:] {
		if point.FractionError >= f.Curve[i].FractionError || (point.Epsilon == 1.5) != (point.FractionError == f.Expected.FractionError) {
			t.Errorf("the curve is %v, and the expected error %v", f.Curve, f.Expected.FractionError)
		}
	}
	for key, change := range map[string][2]string{
		"sql": {"SELECT", "DELETE"}, "every": {"30m", "soon"}, "buckets[0]": {"[0, 1]", "[0"}, "budget.error": {`"epsilon": 1.5`, `"error": 0.001`},
	} {
		if got := forecastOf(t, strings.Replace(definition, change[0], change[1], 1)).Errors; len(got) != 1 || !strings.HasPrefix(got[0].Key, key) {
			t.Errorf("%s: got %+v", key, got)
		}
	}
}

func TestForecastOfANumberIsInItsUnit(t *testing.T) {
	const number = `{"definition": {"name": "use", "sql": "SELECT kwh FROM readings", "every": "1d", "range": [0, 8], "unit": "kWh",
		"quantiles": [0.5], "groups": {"by": "heating", "values": ["gas"]}}}`
	kWh := forecastOf(t, number)
	wh := forecastOf(t, strings.Replace(number, "[0, 8]", "[0, 8000]", 1))
	if kWh.Expected == nil || wh.Expected == nil || len(kWh.Expected.Groups) == 0 {
		t.Fatalf("got %+v and %+v", kWh, wh)
	}
	if ratio := wh.Expected.Error / kWh.Expected.Error; !(ratio > 999 && ratio < 1001) {
		t.Errorf("a range 1,000 times as wide has %g times the error", ratio)
	}
}

// The mean is 49 of the 60 that are left, but many devices would draw more.
func TestForecastLeavesHeadroomForSampling(t *testing.T) {
	f := forecastOf(t, strings.Replace(definition, `"budget": {"epsilon": 1.5}`, `"parameters": {"epsilon": 2, "s": 0.5}`, 1))
	if f.Expected.EpsilonPerDay != 72 || !strings.Contains(strings.Join(f.Warnings, " "), "will be refused") {
		t.Errorf("got %+v and %q", f.Expected, f.Warnings)
	}
}

func FuzzDraft(f *testing.F) {
	f.Add(definition)
	f.Fuzz(func(t *testing.T, body string) {
		var d draft
		if json.Unmarshal([]byte(body), &d) != nil {
			return
		}
		if q, _, err := d.parse(); err == nil && q.Check() != nil {
			t.Errorf("%s gave an invalid query", body)
		}
	})
}
