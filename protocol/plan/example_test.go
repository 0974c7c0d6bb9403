package plan_test

import (
	"fmt"
	"log"

	"privapprox/protocol/plan"
	"privapprox/protocol/query"
)

func ExamplePropose() {
	q, err := query.Parse("query.toml", []byte(`
name = "use"
sql = "SELECT sum(kwh) FROM readings"
every = "30m"
buckets = ["[0, 1)", "[1, inf)"]
`))
	if err != nil {
		log.Fatal(err)
	}
	p, err := plan.Propose(q, plan.Fleet{Devices: []float64{10_000}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s at ε = %.1f: %.0f answers an epoch\n", p.Mechanism.Kind, p.Scheme.Cost().Amount, p.Answers)
	// Output: subset at ε = 2.0: 10000 answers an epoch
}
