package mechanism_test

import (
	"fmt"
	"log"

	"privapprox/protocol/mechanism"
)

func ExampleMechanism_Randomize() {
	params, err := mechanism.Best(2, 3, 1) // ε = 2, for one of three buckets
	if err != nil {
		log.Fatal(err)
	}
	m, err := mechanism.New(params, 3, 1)
	if err != nil {
		log.Fatal(err)
	}
	random := mechanism.NewRandom()
	var answer mechanism.Answer
	m.Randomize(&answer, mechanism.NewTruth(1), random)
	fmt.Printf("%s, ε = %.1f, valid: %t\n", params.Kind, m.Epsilon(), m.Valid(answer.Bytes()))
	// Output: subset, ε = 2.0, valid: true
}
