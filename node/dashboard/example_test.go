package dashboard_test

import (
	"fmt"
	"net/http"
	"os"

	"privapprox/node"
	"privapprox/node/dashboard"
)

// A program serves the dashboard with the analyst's key of a state folder.
func Example() {
	dir, err := os.MkdirTemp("", "fleet")
	check(err)
	defer os.RemoveAll(dir)
	check(node.Init(dir, node.InitOptions{Name: "example", Listen: []string{"127.0.0.1:4100"}}, node.Options{}))
	asker, err := node.OpenAnalyst(dir, node.Options{})
	check(err)
	defer asker.Close()

	server, err := dashboard.Listen("127.0.0.1:0", "")
	check(err)
	defer server.Close()
	server.Serve(dashboard.Options{Analyst: asker.Analyst})

	// The page itself needs no aggregator.
	page, err := http.Get(server.URL())
	check(err)
	defer page.Body.Close()
	fmt.Println(page.Status, page.Header.Get("Content-Type"))
	// Output: 200 OK text/html; charset=utf-8
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
