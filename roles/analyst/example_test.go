package analyst_test

import (
	"fmt"
	"time"

	"privapprox/protocol/estimate"
	"privapprox/roles/analyst"
)

// A program gets its windows from Analyst.Watch or Analyst.History. This one is synthetic.
func ExampleCSVRows() {
	start := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	window := &estimate.Window{
		Name: "use", Start: start, End: start.Add(time.Hour), Status: estimate.StatusOK,
		Answers: 1000, Confidence: 0.95, Privacy: estimate.Privacy{Epsilon: 2},
		Buckets: []estimate.Bucket{{Label: "low", Count: 600, CountError: 40, Fraction: 0.6, FractionError: 0.04}},
	}
	fmt.Print(analyst.CSVRows(window))
	// Output: use,2026-03-01T12:00:00Z,2026-03-01T13:00:00Z,ok,,1000,low,600,40,0.6,0.04,0.95,2,,
}
