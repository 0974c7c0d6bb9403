package client_test

import (
	"fmt"
	"log"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/roles/client"
)

// A policy decides from the query and its mechanism alone, before any reading is touched.
func ExamplePolicy_Permits() {
	q, err := query.Parse("use.toml", []byte(`
		name = "use"
		sql = "SELECT sum(kwh) FROM readings"
		every = "1h"
		buckets = ["[0, 1)", "[1, inf)"]`))
	if err != nil {
		log.Fatal(err)
	}
	m, err := mechanism.New(mechanism.Params{Kind: mechanism.Subset, W: 1, A: mechanism.ProbOf(0.6)}, len(q.Buckets), 1)
	if err != nil {
		log.Fatal(err)
	}
	policy := client.DefaultPolicy()
	fmt.Println(policy.Permits(q, m))
	policy.MaxEpsilonPerAnswer = 1
	fmt.Println(policy.Permits(q, m))
	// Output:
	// <nil>
	// an answer costs ε = 1.099, over max_epsilon_per_answer = 1
}
