package readings

import (
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"privapprox/protocol/tomlfile"
	"privapprox/roles/client/internal/timestamp"
)

// foreign returns another program's database, which that program keeps open.
func foreign(t *testing.T, statements string, mappings ...Mapping) (Source, *sql.DB) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "theirs.db")
	db, err := sql.Open("sqlite3", path+"?_journal_mode=WAL")
	if err == nil {
		t.Cleanup(func() { db.Close() })
		_, err = db.Exec(statements)
	}
	if err != nil {
		t.Fatal(err)
	}
	return Source{Path: path, Tables: mappings}, db
}

func valuesAtNoon(t *testing.T, s Source, statement, device string) string {
	t.Helper()
	q := hourly(t, statement)
	in, err := s.Inspect(t.Context(), q, q.EpochAt(noon), everything, device)
	if err != nil || in.Err != nil {
		t.Fatal(err, in.Err)
	}
	return fmt.Sprint(in.Values)
}

func TestHomeAssistantExampleWhileItsOwnerWrites(t *testing.T) {
	page, err := os.ReadFile("../../../docs/databases.md")
	if err != nil {
		t.Fatal(err)
	}
	var config struct {
		Role   string
		Client struct {
			Database string
			Table    []Mapping
		}
	}
	for _, sample := range regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllSubmatch(page, -1) {
		config.Client.Table = nil
		if _, err := tomlfile.Decode("sample", sample[1], &config); err != nil || CheckMappings(config.Client.Table) != nil {
			t.Fatal(err, CheckMappings(config.Client.Table))
		}
	}
	s, owner := foreign(t, fmt.Sprintf(`
		CREATE TABLE states_meta (metadata_id INTEGER PRIMARY KEY, entity_id VARCHAR(255));
		CREATE TABLE states (state_id INTEGER PRIMARY KEY, state VARCHAR(255), last_updated_ts FLOAT, metadata_id INTEGER);
		CREATE TABLE secrets (time TEXT, token TEXT);
		INSERT INTO states_meta VALUES (1, 'sensor.power'), (2, 'lock.front_door');
		INSERT INTO states (state, last_updated_ts, metadata_id) VALUES
			('1', %[1]d - 0.001, 1), ('100.5', %[1]d, 1), ('unavailable', %[1]d + 1.5, 1), ('99.5', %[1]d + 3599.999, 1),
			('7', %[1]d + 9, 2), ('1', %[1]d + 3600, 1)`, noon.Unix()), config.Client.Table...)
	writing, err := owner.Begin()
	if err == nil {
		defer writing.Rollback() //nolint:errcheck // the row is never meant to land
		_, err = writing.Exec(`INSERT INTO states VALUES (99, '5000', ?, 1)`, noon.Unix()+5)
	}
	if err != nil {
		t.Fatal(err)
	}
	if got := valuesAtNoon(t, s, "SELECT avg(watts) || ' of ' || count(*) FROM readings", ""); got != "[100.0 of 3]" {
		t.Errorf("got %s", got)
	}
	for _, hidden := range []string{"SELECT token FROM secrets", "SELECT state FROM states", "SELECT last_updated_ts FROM readings"} {
		if s.Check(t.Context(), hourly(t, hidden), everything) == nil {
			t.Errorf("%s compiles", hidden)
		}
	}
}

func TestMappedTimeFormats(t *testing.T) {
	for _, c := range []struct{ format, zone, column, value string }{
		{"", "", "DATETIME", "'2018-10-29 12:00:00.000000'"},
		{"iso", "", "TEXT", "'2018-10-30T01:00:00+13:00'"},
		{"iso", "Europe/Zurich", "", "'2018-10-29T13:00:00'"},
		{"unix", "", "TIMESTAMP", "1540814400"},
		{"unix", "", "", "'1540814400'"},
		{"unix_ms", "", "TEXT", "1540814400000"},
		{"unix_ns", "", "INTEGER", "1540814400000000000"},
		{"julian", "", "REAL", "julianday('2018-10-29 12:00')"},
		{"%d.%m.%Y %H:%M", "Europe/Zurich", "TEXT", "'29.10.2018 13:00'"},
		{"%Y%m%d%H%M%S", "", "INTEGER", "20181029120000"},
	} {
		s, _ := foreign(t, fmt.Sprintf(`CREATE TABLE log (taken %s, sensor, v); INSERT INTO log VALUES (%s, 7, 1), (%[2]s, 8, 2), (NULL, 9, 3)`, c.column, c.value),
			Mapping{From: "log", Time: "TAKEN", TimeFormat: c.format, Timezone: c.zone, Device: "sensor"})
		s.Gateway = true
		if got := valuesAtNoon(t, s, "SELECT group_concat(time || v) FROM readings", "7"); got != "[2018-10-29T12:00:00.000Z1]" {
			t.Errorf("%+v: got %s", c, got)
		}
		if devices, err := s.Devices(t.Context(), []string{"*"}, noon); err != nil || !slices.Equal(devices, []string{"7", "8"}) {
			t.Errorf("%+v: devices are %v, %v", c, devices, err)
		}
		if s.Check(t.Context(), hourly(t, "SELECT sensor FROM readings"), everything) == nil {
			t.Errorf("%+v: the device's column is visible", c)
		}
	}
}

func TestMappingMistakesAreNamed(t *testing.T) {
	for want, m := range map[string]Mapping{
		`did you mean "taken"`:   {From: "log", Time: "takn"},
		"no such table":          {From: "logs"},
		"do not read as iso":     {From: "log", Time: "taken"},
		"do not read as unix_ms": {From: "log", Time: "taken", TimeFormat: "unix_ms"},
		"is unknown":             {From: "log", TimeFormat: "epoch"},
		"give either":            {},
	} {
		s, _ := foreign(t, `CREATE TABLE log (taken, v); INSERT INTO log VALUES (1540814400, 1)`, m)
		expectInvalid(t, want, s.Check(t.Context(), hourly(t, "SELECT v FROM readings"), everything), want)
	}
}

func FuzzTimeFormat(f *testing.F) {
	f.Add("unix", "1540814400.5")
	f.Add("%d.%m.%Y", "29.10.2018")
	f.Add("iso", "2018-10-29 12:00")
	f.Fuzz(func(t *testing.T, name, value string) {
		if format, err := newTimeFormat(name, time.UTC); err == nil {
			if text := format.normalize(value); text != "" && len(text) != len(timestamp.Stored) {
				t.Errorf("got %q", text)
			}
		}
	})
}
