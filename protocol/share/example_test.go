package share_test

import (
	"bytes"
	"fmt"
	"log"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/share"
)

func ExampleJoin() {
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
	split := share.Split(nil, share.Header{Revision: 1}, &answer, 0, 2, random)

	// Each proxy makes a record of its share: the ID, the revision, the share.
	var runs []share.Run
	for i, operator := range []string{"north", "south"} {
		piece := split[share.IDSize+i*share.Size(m):][:share.Size(m)]
		record := bytes.Join([][]byte{split[:share.IDSize], {0, 0, 0, 1}, piece}, nil)
		runs = append(runs, share.Run{Operator: operator, Records: bytes.NewReader(record)})
	}
	tally, err := share.Join(share.Job{Shares: 2, Strata: 1, Mechanisms: map[uint32]*mechanism.Mechanism{1: m}}, runs)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(tally.Groups[0].Answers, "joined,", tally.Rejected, "rejected")
	// Output: 1 joined, 0 rejected
}
