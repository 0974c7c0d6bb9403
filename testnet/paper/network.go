package paper

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/testnet/internal/dataset"
	"privapprox/testnet/internal/rig"
)

// network measures real nodes, as the testnet runs them.
func (l *lab) network(ctx context.Context) (_ []Figure, err error) {
	options := dataset.Options{Devices: devices, Epochs: 5}
	x := []float64{0.2, 0.4, 0.6, 0.8, 1}
	if l.Quick {
		options = dataset.Options{Devices: 200, Epochs: 1}
		x = []float64{0.6, 1}
	}
	traffic := Figure{
		Name: "traffic", Title: "Traffic from clients to proxies", XLabel: rateLabel, YLabel: "kB an epoch", X: x,
		Method: fmt.Sprintf("A testnet of %d synthetic meters on a gateway, 3 proxies and 2 shares; 6 buckets. "+
			"Before libp2p's own framing.", options.Devices),
		Paper: "s = 0.6 cuts traffic 1.62 times for taxis, and 1.58 times for meters.",
	}
	latency := Figure{
		Name: "latency", Title: "Processing time of an epoch", XLabel: rateLabel, YLabel: "ms", X: x,
		Method: fmt.Sprintf("The same testnet: real time from the SQL to the closed epoch, "+
			"with no wait for deadlines; the median epoch of %d.", options.Epochs),
		Paper: "s = 0.6 cuts latency 1.68 times for taxis, and 1.66 times for meters.",
	}
	dir, err := os.MkdirTemp("", "privapprox-paper-")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	q := meterQuery()
	q.Budget.Epsilon = 0
	q.Duration = protocol.Duration(options.Epochs) * q.Every
	data, err := dataset.Load(ctx, dir, q, options)
	if err != nil {
		return nil, err
	}
	for _, s := range x {
		q.Parameters = coins{0.9, 0.6}.at(s)
		bytes, took, err := replay(ctx, filepath.Join(dir, fmt.Sprint(s)), q, data)
		if err != nil {
			return nil, err
		}
		traffic.put("testnet", float64(bytes)/1000/float64(options.Epochs))
		latency.put("testnet", took.Seconds()*1000)
	}
	return []Figure{traffic, latency}, nil
}

// replay returns the bytes that a new fleet sent in all, and its median time for an epoch.
func replay(ctx context.Context, dir string, q *query.Query, data *dataset.Dataset) (bytes int64, median time.Duration, err error) {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return 0, 0, err
	}
	r, err := rig.New(rig.Options{Dir: dir, Start: q.Start(data.First).Add(-q.Every.Std() / 2), Operators: rig.Operators(3), Shares: 2})
	if err != nil {
		return 0, 0, err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	gateway, err := r.JoinClient(data.Source.Path, len(data.Devices))
	if err != nil {
		return 0, 0, err
	}
	if err := gateway.Start(); err != nil {
		return 0, 0, err
	}
	status, err := r.Submit(ctx, q)
	if err != nil {
		return 0, 0, err
	}
	var took []time.Duration
	for epoch := data.First; epoch < data.Until; epoch++ {
		start := time.Now()
		if err := r.RunEpoch(ctx, status, epoch); err != nil {
			return 0, 0, err
		}
		if err := r.Drain(ctx, status.ID, epoch+1); err != nil {
			return 0, 0, err
		}
		took = append(took, time.Since(start))
	}
	slices.Sort(took)
	return gateway.Node.Client.Status().BytesSent, took[len(took)/2], nil
}
