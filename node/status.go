package node

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node/internal/doctor"
	"privapprox/node/internal/run"
	"privapprox/roles/aggregator"
	"privapprox/roles/client"
	"privapprox/roles/proxy"
)

// State sums a node up in a word. It never depends on a reading.
type State string

// The states. An idle node is in order, but has nothing to do.
const (
	Working State = "working"
	Idle    State = "idle"
	Paused  State = "paused"
	Broken  State = "broken"
	Stopped State = "stopped"
)

// Status describes the node of a state folder.
type Status struct {
	Role  Role    `json:"role"`
	ID    peer.ID `json:"id"`
	Fleet string  `json:"fleet"`
	// Manifest is the newest version that the node holds.
	Manifest uint64 `json:"manifest"`
	State    State  `json:"state"`
	// Reason explains any state but Working.
	Reason  string    `json:"reason,omitempty"`
	Started time.Time `json:"started,omitzero"`
	// While the node runs, the one for its role is set.
	Client     *client.Status     `json:"client,omitempty"`
	Proxy      *proxy.Status      `json:"proxy,omitempty"`
	Aggregator *aggregator.Status `json:"aggregator,omitempty"`
}

// ReadStatus describes the node of a state folder, whether or not it runs.
func ReadStatus(ctx context.Context, dir string) (*Status, error) {
	return publicStatus(run.ReadStatus(ctx, dir))
}

func publicStatus(s *run.Status, err error) (*Status, error) {
	if s == nil {
		return nil, err
	}
	return &Status{
		Role: Role(s.Role), ID: s.ID, Fleet: s.Fleet, Manifest: s.Manifest, State: State(s.State), Reason: s.Reason,
		Started: s.Started, Client: s.Client, Proxy: s.Proxy, Aggregator: s.Aggregator,
	}, err
}

// Severity grades a Finding.
type Severity string

// The severities. Under a warning the node still does its job.
const (
	Fine    Severity = "ok"
	Warning Severity = "warning"
	Problem Severity = "problem"
)

// Finding is the outcome of one check.
type Finding struct {
	Check    string   `json:"check"`
	Severity Severity `json:"severity"`
	Detail   string   `json:"detail"`
	// Fix says what to do about a warning or a problem.
	Fix string `json:"fix,omitempty"`
}

// Diagnose checks the node of a state folder, whether or not it runs. It
// dials only addresses in the manifest. What it finds wrong is no error.
func Diagnose(ctx context.Context, dir string, options Options) ([]Finding, error) {
	found, err := doctor.Diagnose(ctx, dir, options.internal())
	var findings []Finding
	for _, f := range found {
		findings = append(findings, Finding{f.Check, Severity(f.Severity), f.Detail, f.Fix})
	}
	return findings, err
}
