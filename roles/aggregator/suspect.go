package aggregator

import (
	"math"

	"privapprox/protocol/wire"
)

// suspectMargin is in standard deviations. Where failed hashes fall on proxies
// by chance, one passes it against a given other less than once in 30,000 looks.
const suspectMargin = 4

// markSuspects marks each proxy whose mismatches stand out from those of every
// other in its cell. A failed hash is charged to all k holders of the ID, and
// one that alters shares is among them every time. Where every proxy holds
// every ID, as at 2 of 2, the counts are equal and none is marked.
func markSuspects(proxies []wire.ProxyStatus) {
	for i, p := range proxies {
		var compared, exceeded int
		for j, other := range proxies {
			if j != i && other.Cell == p.Cell {
				compared++
				if standsOut(p, other) {
					exceeded++
				}
			}
		}
		proxies[i].Suspect = compared >= 2 && exceeded == compared
	}
}

// standsOut needs both the count and the rate to be higher: the count alone
// would blame the busiest proxy, and the rate alone one that joined late.
func standsOut(p, other wire.ProxyStatus) bool {
	// Incomplete shares met no hash, and a proxy could invent them to thin its rate.
	checked, otherChecked := float64(p.Shares-p.Incomplete), float64(other.Shares-other.Incomplete)
	total := float64(p.Mismatched + other.Mismatched)
	// Given their total, p's mismatches are binomial if it has only its fair part.
	exceeds := func(part float64) bool {
		return float64(p.Mismatched)-total*part > suspectMargin*math.Sqrt(total*part*(1-part))
	}
	return exceeds(0.5) && (otherChecked == 0 || exceeds(checked/(checked+otherChecked)))
}
