package estimate_test

import (
	"fmt"
	"log"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

func ExampleSum() {
	q, err := query.Parse("query.toml", []byte(`
name = "use"
sql = "SELECT sum(kwh) FROM readings"
every = "30m"
buckets = ["[0, 1)", "[1, inf)"]
`))
	if err != nil {
		log.Fatal(err)
	}
	// These coins report a true 1 as 1 three times in four, and a true 0 once in four.
	coins := mechanism.Params{Kind: mechanism.TwoCoin, P: mechanism.One / 2, Q: mechanism.One / 2}
	pane := estimate.Pane{Mechanism: coins, S: mechanism.One, Answers: 1000, Ones: []int64{600, 400}}
	sum := estimate.NewSum(query.ID{}, q)
	if err := sum.Add(&estimate.Epoch{Answers: 1000, Panes: []estimate.Pane{pane}}); err != nil {
		log.Fatal(err)
	}
	for _, b := range sum.Window(0, 1).Buckets {
		fmt.Printf("%s: %.0f ± %.0f\n", b.Label, b.Count, b.CountError)
	}
	// Output:
	// [0, 1): 700 ± 54
	// [1, inf): 300 ± 54
}
