package readings

import (
	"database/sql"
	"path/filepath"
	"testing"
)

func TestAMissingIndexComesWithTheStatementThatMendsIt(t *testing.T) {
	for name, tables := range map[string][]Mapping{
		"own form": nil,
		"mapped":   {{From: "power log", Time: "at", TimeFormat: "unix"}},
	} {
		source := Source{Path: filepath.Join(t.TempDir(), "readings.db"), Tables: tables}
		db, err := sql.Open("sqlite3", source.Path+"?_sync=OFF")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { db.Close() })
		missingAfter := func(statement string) []MissingIndex {
			if _, err := db.Exec(statement); err != nil {
				t.Fatal(err)
			}
			missing, err := source.MissingIndexes(t.Context(), Scope{Tables: []string{"*"}})
			if err != nil {
				t.Fatal(err)
			}
			return missing
		}
		// An index that has time second does not serve.
		missing := missingAfter(`CREATE TABLE readings (device, time, kwh); CREATE INDEX d ON readings (device, time); CREATE TABLE "power log" (at, kwh)`)
		if len(missing) != 1 || missing[0].Table != "readings" {
			t.Fatalf("%s: %+v are missing", name, missing)
		}
		if still := missingAfter(missing[0].Statement); len(still) > 0 {
			t.Errorf("%s: %q did not mend it", name, missing[0].Statement)
		}
	}
}
