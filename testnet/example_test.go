package testnet_test

import (
	"context"
	"fmt"

	"privapprox/protocol/estimate"
	"privapprox/testnet"
)

// This replays two hours of 40 synthetic meters through a whole fleet.
func Example() {
	ctx := context.Background()
	net, err := testnet.Start(ctx, testnet.Config{Data: testnet.Data{Devices: 40, Epochs: 4}, Clients: 1})
	if err != nil {
		fmt.Println(err)
		return
	}
	defer net.Close()
	_, err = net.Run(ctx, func(w *estimate.Window) error {
		fmt.Println(w.Name, w.End.Sub(w.Start), w.Answers, "answers")
		return nil
	})
	if err != nil {
		fmt.Println(err)
	}
	// Output: half-hourly-kwh 2h0m0s 160 answers
}
