package readings

import (
	"database/sql"
	"encoding/json"
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/protocol/schema"
)

func TestCheckSchemaSuggestsTheNearestName(t *testing.T) {
	s := &schema.Schema{
		Tables: []schema.Table{{Name: "readings", Columns: []schema.Column{{Name: "kwh"}, {Name: "tariff"}}}, {Name: "faults"}},
		Labels: []schema.Label{{Name: "heating", Values: []string{"electric", "heat-pump"}}},
	}
	const plain = "SELECT kwh FROM readings"
	groups := func(by string, values ...string) *query.Groups { return &query.Groups{By: by, Values: values} }
	for _, c := range []struct {
		q                query.Query
		refusal, warning string
	}{
		{q: query.Query{SQL: "SELECT KWH FROM Readings ORDER BY time"}},
		{q: query.Query{SQL: "WITH r(x) AS (SELECT kwh FROM readings) SELECT max(x) FROM r"}},
		{q: query.Query{SQL: "SELECT kwh, tariff AS band FROM readings", Groups: groups("band", "day")}},
		{q: query.Query{SQL: plain, Groups: groups("heating", "electric")}},
		{q: query.Query{SQL: "SELECT kw FROM readings"}, refusal: `did you mean "kwh"?`},
		{q: query.Query{SQL: `SELECT "kw" FROM readings`}, refusal: `did you mean "kwh"?`},
		{q: query.Query{SQL: "SELECT kwh FROM reading"}, refusal: `did you mean "readings"?`},
		{q: query.Query{SQL: "SELECT kwh FROM faults"}, refusal: "has that column in: readings"},
		{q: query.Query{SQL: plain + " WHERE heating = 'gas'"}, refusal: "is a label"},
		{q: query.Query{SQL: plain, Groups: groups("heatng")}, refusal: `did you mean "heating"?`},
		{q: query.Query{SQL: plain, Groups: groups("tariff")}, refusal: "neither a column of the SQL's result"},
		{q: query.Query{SQL: plain, Strata: &query.Strata{By: "heatin"}}, refusal: `did you mean "heating"?`},
		{q: query.Query{SQL: plain, Groups: groups("heating", "heatpump")}, warning: `did you mean "heat-pump"?`},
	} {
		warnings, err := CheckSchema(&c.q, s)
		if c.refusal == "" && err != nil ||
			c.refusal != "" && (!errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), c.refusal)) {
			t.Errorf("%s: got %v, want %q", c.q.SQL, err, c.refusal)
		}
		if got := strings.Join(warnings, "\n"); (got == "") != (c.warning == "") || !strings.Contains(got, c.warning) {
			t.Errorf("%s: warned %q, want %q", c.q.SQL, got, c.warning)
		}
	}
}

func TestDescribePublishesNoReadingAndNoRareLabel(t *testing.T) {
	path := filepath.Join(t.TempDir(), "sample.db")
	db, err := sql.Open("sqlite3", path+"?_sync=off")
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	// Device 1 has an outlier, every meter reads exactly 5 amps, and 9 devices heat with wood.
	_, err = db.Exec(`CREATE TABLE readings (device, time, kwh, celsius, amps, owner, unused, huge);
		CREATE TABLE labels (device, heating, street); CREATE TABLE notes (secret);
		WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 200)
		INSERT INTO readings SELECT i, '2026-03-01', iif(i = 1, 987.6, i * 0.0171), i * 0.21 - 13.3, 5, 'Ann', NULL, 1e999 FROM n;
		INSERT INTO labels SELECT device, iif(device <= 9, 'wood', iif(device <= 19, 'oil', 'gas')), 'No. ' || device FROM readings;
		INSERT INTO labels SELECT * FROM labels`)
	if err != nil {
		t.Fatal(err)
	}
	s, err := Source{Path: path}.Describe(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	const want = `{"tables":[{"name":"readings","columns":[{"name":"kwh","type":"number","range":[0,5]},` +
		`{"name":"celsius","type":"number","range":[-20,50]},{"name":"amps","type":"number","range":[0,10]},` +
		`{"name":"owner","type":"text"},{"name":"unused"},{"name":"huge","type":"number","range":[0,500000000000000]}]}],` +
		`"labels":[{"name":"heating","values":["gas","oil"]},{"name":"street"}]}`
	if got, err := json.Marshal(s); err != nil || string(got) != want {
		t.Errorf("got  %s, %v\nwant %s", got, err, want)
	}
}
