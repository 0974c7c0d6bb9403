package dashboard

import (
	"fmt"
	"math"
	"strconv"

	"privapprox/protocol/estimate"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
)

// price adds what the expected plan costs a device, rounded up as a window will
// show it, and warns where the fleet cannot pay that.
func (f *forecast) price(q *query.Query, kind scheme.Scheme, fleet *wire.FleetStatus) {
	switch kind := kind.(type) {
	case scheme.Local:
		f.priceLocal(q, kind, fleet)
	case scheme.Summed:
		f.priceSummed(q, kind, fleet)
	}
}

func (f *forecast) warn(format string, args ...any) {
	f.Warnings = append(f.Warnings, fmt.Sprintf(format, args...))
}

// plain writes an ε to four decimals at most, and never with an exponent.
func plain(epsilon float64) string {
	return strconv.FormatFloat(math.Round(epsilon*1e4)/1e4, 'f', -1, 64)
}

const overDailyCap = "With the running %s queries this needs ε = %s a day, over the fleet's %s, so it will be refused."

func (f *forecast) priceLocal(q *query.Query, kind scheme.Local, fleet *wire.FleetStatus) {
	e := f.Expected
	e.Epsilon = estimate.PrivacyOf(q, kind.Mechanism, e.S, 0).Epsilon
	e.EpsilonPerDay = plan.DailyEpsilon(q, e.Epsilon, e.S)
	if limit := fleet.Policy.MaxEpsilonPerAnswer; limit > 0 && kind.Epsilon() > limit {
		f.warn("Devices with the fleet's suggested policy refuse an ε over %s.", plain(limit))
	}
	daily := plan.DailyEpsilon(q, kind.Epsilon(), e.S) + fleet.EpsilonPerDay
	if limit := fleet.Policy.MaxEpsilonPerDay; limit > 0 && daily > limit {
		f.warn(overDailyCap, query.Local, plain(daily), plain(limit))
	}
}

func (f *forecast) priceSummed(q *query.Query, kind scheme.Summed, fleet *wire.FleetStatus) {
	f.Expected.Summed = kind.Privacy(q, f.Expected.S, 0).Summed
	room := fleet.Summed
	if room == nil {
		if fleet.Shares > 0 { // else the aggregator has not answered yet
			f.warn("The aggregator's release cannot run summed queries, so this will be refused. Its owner must upgrade it.")
		}
		return
	}
	rho := plan.DailyEpsilon(q, kind.Cost().Amount, f.Expected.S) + room.RhoPerDay
	if rho > summed.Rho(room.MaxEpsilonPerDay) {
		f.warn(overDailyCap, query.Summed, plain(summed.Epsilon(rho)), plain(room.MaxEpsilonPerDay))
	}
	if c := room.Consent; c.Withheld > 0 {
		f.warn("%d of the %d connected devices do not allow summed queries. They will not answer, though this estimate counts them.",
			c.Withheld, c.Given+c.Withheld)
	}
}
