package client

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/mattn/go-sqlite3"

	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/share"
	"privapprox/protocol/summed"
	"privapprox/roles"
	"privapprox/roles/internal/disk"
)

// Status is a client's state, for its owner. Its counts start with the process.
type Status struct {
	// Paused is set from Pause to Resume.
	Paused  bool               `json:"paused"`
	Proxies []roles.LinkStatus `json:"proxies"`
	Queries []QueryStatus      `json:"queries"`
	Slots   int64              `json:"slots"`
	// Devices counts those enrolled, and DevicesWithoutSlot those left out.
	Devices            int64     `json:"devices"`
	DevicesWithoutSlot int64     `json:"devices_without_slot"`
	CertificateExpires time.Time `json:"certificate_expires"`
	// EpsilonSpent is the most that any one device has spent in the last day on
	// local queries, and SummedEpsilonSpent on summed ones. None has spent more than their sum.
	EpsilonSpent       float64 `json:"epsilon_spent"`
	SummedEpsilonSpent float64 `json:"summed_epsilon_spent,omitempty"`
	Answers            int64   `json:"answers"`
	Delivered          int64   `json:"delivered"`
	// BytesSent is of batches, before libp2p's own framing.
	BytesSent int64 `json:"bytes_sent"`
	// Sources are the live ones.
	Sources []SourceStatus `json:"sources,omitempty"`
	// TwinSeen is the last sign that another machine runs on this client's invite.
	TwinSeen time.Time `json:"twin_seen,omitzero"`
	// DiskProblem says why no answer can be recorded now, and so none is sent.
	DiskProblem string `json:"disk_problem,omitempty"`
	// SuggestedConsent has the policy's lines that would allow summed queries, if one runs and
	// the owner allows none. They are from the manifest, so the owner must check the IDs.
	SuggestedConsent string `json:"suggested_consent,omitempty"`
}

// QueryStatus says how a client stands towards one query.
type QueryStatus struct {
	ID       query.ID `json:"query"`
	Name     string   `json:"name"`
	Analyst  peer.ID  `json:"analyst"`
	SQL      string   `json:"sql"`
	Revision uint32   `json:"revision"`
	Epsilon  float64  `json:"epsilon"`
	// Summed is set for a summed query. Its Epsilon is at δ = 10⁻⁶, and grows less than in proportion over answers.
	Summed bool `json:"summed,omitempty"`
	// Refused says why the client will not answer.
	Refused   string       `json:"refused,omitempty"`
	LastEpoch *EpochReport `json:"last_epoch,omitempty"`
}

// EpsilonSpent returns the most that any one device has spent on local queries in the last day.
func (c *Client) EpsilonSpent() float64 { return fromMicro(c.state.MostSpent(scheme.LocalEpsilon)) }

// Status returns the client's state.
func (c *Client) Status() Status {
	certificate := c.certificate.get()
	status := Status{
		Paused:             Paused(c.env.Dir),
		Proxies:            c.follower.Status(),
		Queries:            []QueryStatus{},
		Slots:              int64(certificate.Slots),
		Devices:            c.roster.enrolled.Load(),
		DevicesWithoutSlot: c.roster.turnedAway.Load(),
		CertificateExpires: certificate.Expires,
		EpsilonSpent:       c.EpsilonSpent(),
		SummedEpsilonSpent: summed.EpsilonOfPico(c.state.MostSpent(scheme.Rho)),
		Sources:            c.live.Status(),
		BytesSent:          c.senders.bytes.Load(),
	}
	if err := c.state.Problem(c.env.Dir); err != nil {
		status.DiskProblem = err.Error()
	}
	if certificate.Slots == 1 {
		status.Devices = 1
	}
	needs := make(map[query.ID]int64) // bytes to record an epoch
	shares := c.env.Directory.History().Latest().Shares
	for _, entry := range c.queries.Entries() {
		q := entry.Query
		latest := entry.Latest()
		// SQLite writes each page twice: to its log, and then to the file.
		needs[q.ID] = 2 * status.Devices * int64(shares*share.RecordSize(entry.ShareSize()))
		cost := latest.Scheme.Cost()
		line := QueryStatus{
			ID: q.ID, Name: q.Name, Analyst: q.Analyst, SQL: q.SQL,
			Revision: latest.Revision, Epsilon: cost.Unit.Epsilon(cost.Amount), Summed: q.Mode == query.Summed,
		}
		j, err := c.admit(entry, q.EpochAt(c.env.Clock.Now())+1)
		if err != nil && !temporary(err) {
			line.Refused = err.Error()
		}
		if errors.Is(err, errNoConsent) {
			status.SuggestedConsent = j.policy.suggestConsent(c.env.Directory.History().Latest(), certificate.Cell)
		}
		status.Queries = append(status.Queries, line)
	}

	c.reporter.mu.Lock()
	defer c.reporter.mu.Unlock()
	status.Answers = c.reporter.answers
	status.Delivered = c.reporter.delivers
	status.TwinSeen = c.reporter.twinSeen
	for i, line := range status.Queries {
		if entry, ok := c.reporter.last[line.ID]; ok {
			status.Queries[i].LastEpoch = &entry.EpochReport
			if status.DiskProblem == "" && stillLacksRoom(c.env.Dir, entry.EpochReport, needs[line.ID]) {
				status.DiskProblem = "the disk that holds " + c.env.Dir + " is too full for an epoch of " + line.Name + "; free some space"
			}
		}
	}
	return status
}

// stillLacksRoom reports whether an epoch failed for want of disk space, and
// one of so many bytes would again.
func stillLacksRoom(dir string, last EpochReport, bytes int64) bool {
	return strings.Contains(last.Skipped, sqlite3.ErrFull.Error()) && !disk.HasRoom(dir, bytes)
}

// temporary reports whether a reason not to answer ends without a change to the query or the policy.
func temporary(err error) bool {
	return slices.Contains([]error{errBeforeJoining, errUnconfirmed, errNoPair, errPaused, errPausedRows}, err)
}
