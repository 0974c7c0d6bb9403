package proxy

import (
	"cmp"
	"sync"
	"sync/atomic"
	"time"

	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/proxy/internal/spool"
)

// Status is a proxy's state. Its counts start with the process, and none of
// them tells one client from another.
type Status struct {
	Aggregators []roles.LinkStatus `json:"aggregators"`
	// Partners are the proxies that it sums with, while a summed query runs.
	Partners []roles.LinkStatus `json:"partners,omitempty"`
	// DeclinesSummed is the config's decline_summed.
	DeclinesSummed bool `json:"declines_summed,omitempty"`
	Clients        int  `json:"clients"`
	Queries        int  `json:"queries"`
	// Shares counts the shares received, by verdict.
	Shares map[string]int64 `json:"shares"`
	// BytesReceived is of batches, before libp2p's own framing.
	BytesReceived int64 `json:"bytes_received"`
	DiskUsed      int64 `json:"disk_used"`
	MaxDisk       int64 `json:"max_disk"`
	OpenEpochs    int   `json:"open_epochs"`
	// RunsWaiting counts the sealed runs that the aggregator has yet to take.
	RunsWaiting   int       `json:"runs_waiting"`
	RunsDelivered int64     `json:"runs_delivered"`
	LastDelivery  time.Time `json:"last_delivery,omitzero"`
	// DeliveryProblem and DiskProblem say what is going wrong now, if anything.
	DeliveryProblem string `json:"delivery_problem,omitempty"`
	DiskProblem     string `json:"disk_problem,omitempty"`
}

// diskLogEvery is the least time between two log lines about the disk.
const diskLogEvery = 10 * time.Minute

type counters struct {
	shares [wire.Unavailable + 1]atomic.Int64
	bytes  atomic.Int64

	mu              sync.Mutex
	runs            int64
	lastDelivery    time.Time
	deliveryProblem string
	// diskFailing is set from a failed write, of refusedBytes, until such a write succeeds.
	diskFailing  bool
	refusedBytes int64
	nextDiskLog  time.Duration // running time
}

func (c *counters) count(ack wire.Ack, shares, bytes int) {
	c.bytes.Add(int64(bytes))
	var counts [len(c.shares)]int64
	for i := range shares {
		counts[ack.Verdict(i)]++
	}
	for verdict, n := range counts {
		if n > 0 {
			c.shares[verdict].Add(n)
		}
	}
}

func (c *counters) delivered(now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.runs++
	c.lastDelivery = now
}

// deliveryEnded logs the first of a series of failures, and the recovery.
func (p *Proxy) deliveryEnded(err error) {
	c := &p.counters
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case err != nil && c.deliveryProblem == "":
		p.env.Log.Warn("cannot deliver runs; keeping them and trying again", "reason", err)
	case err == nil && c.deliveryProblem != "":
		p.env.Log.Info("delivering runs again")
	}
	c.deliveryProblem = ""
	if err != nil {
		c.deliveryProblem = err.Error()
	}
}

// diskFailed records that a write of some size failed.
func (p *Proxy) diskFailed(err error, bytes int) {
	c := &p.counters
	now := p.env.Clock.Running()
	c.mu.Lock()
	defer c.mu.Unlock()
	if now >= c.nextDiskLog {
		p.env.Log.Error("cannot store; shares are refused until that is mended", "reason", cmp.Or(p.spool.Check(), err))
		c.nextDiskLog = now + diskLogEvery
	}
	c.diskFailing = true
	c.refusedBytes = int64(bytes)
}

// diskProblem returns why the proxy cannot store shares now. After a failure it
// tries a write of the same size, and so does not wait for a client to.
func (p *Proxy) diskProblem() error {
	if err := cmp.Or(p.spool.Check(), p.summing.Check()); err != nil {
		return err
	}
	c := &p.counters
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.diskFailing {
		return nil
	}
	err := p.spool.Probe(c.refusedBytes)
	c.diskFailing = err != nil
	return err
}

// usage is what both stores hold.
func (p *Proxy) usage() spool.Usage {
	usage := p.spool.Usage()
	open, due := p.summing.Usage(p.env.Clock.Now())
	usage.OpenEpochs += open
	usage.SealedRuns += due
	return usage
}

// Status returns the proxy's state.
func (p *Proxy) Status() Status {
	usage := p.usage()
	c := &p.counters
	status := Status{
		Aggregators:    p.follower.Status(),
		Partners:       p.summing.partners.status(),
		DeclinesSummed: p.config.DeclineSummed,
		Clients:        p.clients.count(),
		Queries:        len(p.queries.Entries()),
		Shares:         make(map[string]int64),
		BytesReceived:  c.bytes.Load(),
		DiskUsed:       usage.Bytes,
		MaxDisk:        int64(p.config.MaxDisk),
		OpenEpochs:     usage.OpenEpochs,
		RunsWaiting:    usage.SealedRuns,
	}
	for verdict := wire.Stored; verdict <= wire.Unavailable; verdict++ {
		status.Shares[verdict.String()] = c.shares[verdict].Load()
	}
	if err := p.diskProblem(); err != nil {
		status.DiskProblem = err.Error()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	status.RunsDelivered = c.runs
	status.LastDelivery = c.lastDelivery
	status.DeliveryProblem = c.deliveryProblem
	return status
}
