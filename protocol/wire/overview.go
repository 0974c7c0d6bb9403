package wire

import (
	"time"

	"privapprox/protocol/fleet"
	"privapprox/protocol/scheme"
)

// FleetStatus describes a fleet as the aggregator sees it.
type FleetStatus struct {
	Name string `json:"name"`
	// Now is the aggregator's time.
	Now      time.Time             `json:"now"`
	Shares   int                   `json:"shares"`
	MinBatch int                   `json:"min_batch"`
	Policy   fleet.SuggestedPolicy `json:"policy"`
	// Devices is the size that a new query would be planned for.
	Devices float64 `json:"devices"`
	Clients float64 `json:"clients"`
	// EpsilonPerDay is how much of a device's daily cap the running local queries need.
	EpsilonPerDay float64       `json:"epsilon_per_day"`
	Proxies       []ProxyStatus `json:"proxies"`
	// Summed is nil from an aggregator that cannot run summed queries.
	Summed *SummedStatus `json:"summed,omitempty"`
}

// SummedStatus is a fleet's room for summed queries.
type SummedStatus struct {
	// EpsilonPerDay and RhoPerDay are what the running ones need of a device's day. Queries add up in ρ.
	EpsilonPerDay float64 `json:"epsilon_per_day"`
	RhoPerDay     float64 `json:"rho_per_day"`
	// MaxEpsilonPerDay is the devices' cap, as admission assumes it.
	MaxEpsilonPerDay float64 `json:"max_epsilon_per_day"`
	// Consent counts the connected devices.
	Consent Consent `json:"consent"`
}

// Revision is the gist of one revision of a plan.
type Revision struct {
	Revision uint32    `json:"revision"`
	From     time.Time `json:"from"`
	// S is the highest of the strata's sampling rates.
	S float64 `json:"s"`
	// Epsilon is local. A summed query has Summed instead.
	Epsilon float64               `json:"epsilon,omitzero"`
	Summed  *scheme.SummedPrivacy `json:"summed,omitempty"`
}
