package readings_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
	"time"

	"privapprox/protocol/query"
	"privapprox/roles/client/readings"
)

// Import synthetic readings, and find a device's true bucket for one hour.
func Example() {
	q, err := query.Parse("use.toml", []byte(`
		name = "use"
		sql = "SELECT sum(kwh) FROM readings"
		every = "1h"
		buckets = ["[0, 1)", "[1, inf)"]`))
	if err != nil {
		log.Fatal(err)
	}
	dir, err := os.MkdirTemp("", "readings")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	ctx := context.Background()
	source := readings.Source{Path: filepath.Join(dir, "readings.db")}
	csv := strings.NewReader("time,kwh\n2026-03-01T12:00:00Z,0.7\n2026-03-01T12:30:00Z,0.6\n")
	report, err := readings.Import(ctx, csv, source.Path, readings.ImportOptions{})
	if err != nil {
		log.Panic(err)
	}
	scope := readings.Scope{Tables: []string{"readings"}, TimeLimit: time.Minute}
	outcome := source.Evaluate(ctx, q, q.EpochAt(report.First), scope, []string{""})
	fmt.Println(report.Added, "rows, true buckets", outcome.Truths[0].Buckets())
	// Output: 2 rows, true buckets [1]
}
