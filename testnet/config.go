package testnet

import (
	"cmp"
	"log/slog"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
	"privapprox/roles/aggregator"
	"privapprox/roles/client/readings"
	"privapprox/testnet/internal/dataset"
)

// Data says which readings a fleet has. Its zero value is a synthetic fleet of
// 2,000 smart meters over one day, with the columns time, kwh and status and
// the label heating.
type Data struct {
	// File becomes the table readings; each device sees its own rows.
	File string
	// Format says how to read File. DeviceColumn applies to Labels too.
	Format readings.ImportOptions
	// Labels is a file with the device column and one column for each label.
	Labels string
	// Devices and Epochs default to all that the data has.
	Devices, Epochs int
}

func (d Data) options() (dataset.Options, error) {
	switch {
	case d.Devices < 0 || d.Epochs < 0:
		return dataset.Options{}, protocol.Invalidf("the numbers of devices and epochs cannot be negative")
	case d.File == "" && d.Labels == "" && (d.Format.DeviceColumn != "" || len(d.Format.TimeColumns) > 0):
		return dataset.Options{}, protocol.Invalidf("column names are for a data file; give --data FILE too")
	}
	return dataset.Options{File: d.File, Import: d.Format, LabelsFile: d.Labels, Devices: d.Devices, Epochs: d.Epochs}, nil
}

// Config describes a testnet. Its zero value runs DefaultQuery on the
// synthetic fleet.
type Config struct {
	Query *query.Query
	Data  Data
	// Clients is the number of libp2p hosts that the devices are spread over.
	// The default is 8, or more for a very large fleet.
	Clients int
	// Proxies defaults to 3, Shares to 2 and MinBatch to 30.
	Proxies, Shares, MinBatch int
	// Cells defaults to 1. Each has that many Proxies; Faults need a single cell.
	Cells int
	// NATS, if it has a URL, is where the aggregators keep their state, in
	// streams that Close deletes. Aggregators defaults to 1; more need NATS.
	NATS        aggregator.NATS
	Aggregators int
	// Faults make parts of the fleet fail or misbehave. The devices of each
	// client fault get a gateway of their own, beyond Clients.
	Faults []Fault
	// Dashboard, if it has an address, is bound by Start and served by Serve.
	Dashboard Dashboard
	// Log receives the nodes' logs, which are dropped by default.
	Log *slog.Logger
	// Progress, if set, is called after each epoch.
	Progress func(done, total int)
}

// DefaultQuery asks the synthetic meters for their half-hourly use.
func DefaultQuery() *query.Query {
	q := &query.Query{
		Name:   "half-hourly-kwh",
		SQL:    "SELECT sum(kwh) FROM readings",
		Every:  protocol.Duration(30 * time.Minute),
		Window: protocol.Duration(2 * time.Hour),
		Slide:  protocol.Duration(2 * time.Hour),
	}
	for _, match := range []string{"[0, 0.2]", "(0.2, 0.4]", "(0.4, 0.6]", "(0.6, 1]", "(1, 1.5]", "(1.5, inf)"} {
		q.Buckets = append(q.Buckets, query.Bucket{Label: match, Match: match})
	}
	return q.WithDefaults()
}

func (c Config) withDefaults() (Config, error) {
	c.Query = cmp.Or(c.Query, DefaultQuery()).WithDefaults()
	c.Proxies = cmp.Or(c.Proxies, 3)
	c.Shares = cmp.Or(c.Shares, 2)
	c.Aggregators = cmp.Or(c.Aggregators, 1)
	c.Cells = cmp.Or(c.Cells, 1)
	switch {
	case c.Aggregators < 0 || c.Cells < 0:
		return c, protocol.Invalidf("the numbers of aggregators and cells cannot be negative")
	case c.Cells > 1 && len(c.Faults) > 0:
		return c, protocol.Invalidf("faults are staged in a single cell; leave out --cells or --fault")
	case c.Aggregators > 1 && c.NATS.URL == "":
		return c, protocol.Invalidf("%d aggregators need a NATS server with JetStream to share; give --nats URL too", c.Aggregators)
	case c.Clients < 0 || c.MinBatch < 0:
		return c, protocol.Invalidf("the number of clients and the minimum batch cannot be negative")
	case c.Dashboard.Pace < 0:
		return c, protocol.Invalidf("the pace cannot be negative; use --pace 0 to replay as fast as the nodes answer")
	case c.Shares < 2 || c.Shares > fleet.MaxShares:
		return c, protocol.Invalidf("an answer is split into 2 to %d shares, not %d", fleet.MaxShares, c.Shares)
	case c.Proxies < c.Shares || c.Proxies >= 2*c.Shares:
		return c, protocol.Invalidf("%d shares need %d to %d proxies, not %d: one for each share, and fewer than twice as many, "+
			"or a device could answer twice; change --proxies or --shares", c.Shares, c.Shares, 2*c.Shares-1, c.Proxies)
	}
	return c, cmp.Or(c.checkFaults(), c.Query.Check())
}

const (
	defaultClients    = 8
	devicesPerGateway = 50_000
)

func (c Config) clients(devices int) (int, error) {
	if c.Clients > devices {
		return 0, protocol.Invalidf("%d clients need as many devices, but there are %d; lower --clients", c.Clients, devices)
	}
	return cmp.Or(c.Clients, max(min(devices, defaultClients), (devices+devicesPerGateway-1)/devicesPerGateway)), nil
}
