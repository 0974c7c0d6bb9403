package wire

import (
	"time"

	"privapprox/protocol/fleet"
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
	// EpsilonPerDay is how much of a device's daily cap the running queries need.
	EpsilonPerDay float64       `json:"epsilon_per_day"`
	Proxies       []ProxyStatus `json:"proxies"`
}

// Revision is the gist of one revision of a plan.
type Revision struct {
	Revision uint32    `json:"revision"`
	From     time.Time `json:"from"`
	// S is the highest of the strata's sampling rates.
	S       float64 `json:"s"`
	Epsilon float64 `json:"epsilon"`
}
