package doctor

import (
	"context"
	"slices"

	"privapprox/node/internal/run"
	"privapprox/protocol/fleet"
)

// checkPartners reports on the proxies that this one sums with. Only a warning
// comes of it, since local queries need no partner.
func (d *doctor) checkPartners(ctx context.Context) {
	const lost = "tell its operator, and let this machine dial out to it; until then their batches may be lost"
	if status, err := run.ReadStatus(ctx, d.dir); err == nil && status.Proxy != nil {
		for _, p := range status.Proxy.Partners {
			if p.Connected {
				d.report(Fine, "partner", "the proxy of "+p.Operator+" sums with this one", "")
			} else if p.Problem != "" {
				d.report(Warning, "partner", "cannot sum with the proxy of "+p.Operator+": "+p.Problem, lost)
			}
		}
		return
	}
	// A stopped proxy can only try their addresses, which it does if a summed query may be running.
	manifest := d.history.Latest()
	self, listed := fleet.Find(manifest.Proxies, d.self)
	extended := slices.ContainsFunc(d.contacts, func(c run.Contact) bool { return c.Bulletin.Extended != nil })
	if !listed || !extended || d.config.Proxy.DeclineSummed {
		return
	}
	for _, p := range manifest.Cell(self.Cell) {
		if p.Operator == self.Operator {
			continue
		}
		if r := probe(ctx, p); r.reached > 0 {
			d.report(Fine, "partner", "the proxy of "+p.Operator+" answers", "")
		} else {
			d.report(Warning, "partner", "cannot reach the proxy of "+p.Operator+": "+r.String(), lost)
		}
	}
}
