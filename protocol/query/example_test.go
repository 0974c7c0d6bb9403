package query_test

import (
	"fmt"
	"log"

	"privapprox/protocol/query"
)

func ExampleParse() {
	q, err := query.Parse("query.toml", []byte(`
name = "use"
sql = "SELECT sum(kwh) FROM readings"
every = "30m"
buckets = ["[0, 1)", "[1, inf)"]
`))
	if err != nil {
		log.Fatal(err)
	}
	matcher, err := q.Matcher()
	if err != nil {
		log.Fatal(err)
	}
	bucket, ok := matcher.Number(1.5)
	fmt.Println(q.Labels()[bucket], ok)
	// Output: [1, inf) true
}
