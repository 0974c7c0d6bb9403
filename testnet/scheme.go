package testnet

import (
	"context"
	"fmt"
	"slices"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/share"
	"privapprox/roles/client"
	"privapprox/testnet/internal/fault"
	"privapprox/testnet/internal/rig"
)

func schemeOf(q *query.Query, p *plan.Plan) (scheme.Scheme, error) {
	return scheme.New(p.Mechanism, q.Bins(), q.MaxBuckets)
}

// misconduct is how the devices of one client fault answer an epoch.
type misconduct func(context.Context, *fault.Gateway, []fault.Device, *fault.Attempts) error

// misconducts returns one for each client fault that a kind of query can suffer.
func (t *Testnet) misconducts(q *query.Query, p *plan.Plan, epoch query.Epoch) (map[Fault]misconduct, error) {
	header := share.Header{Query: p.Query, Epoch: epoch, Revision: p.Revision}
	up := slices.DeleteFunc(slices.Clone(t.rig.Owner.Manifest().Proxies), func(proxy fleet.Member) bool {
		return !slices.ContainsFunc(running(t.rig.Proxies), func(m *rig.Member) bool { return m.ID == proxy.ID })
	})
	kind, err := schemeOf(q, p)
	switch kind := kind.(type) {
	case scheme.Local:
		e := fault.Epoch{Header: header, Mechanism: kind.Mechanism, S: p.S, Shares: t.config.Shares}
		for _, proxy := range up {
			e.Proxies = append(e.Proxies, proxy.ID)
		}
		return map[Fault]misconduct{ClientDuplicate: e.Duplicate, ClientMalformed: e.Malform}, nil
	case scheme.Summed:
		e := fault.SummedEpoch{Header: header, Mechanism: kind.Mechanism, S: p.S[0], Proxies: up}
		return map[Fault]misconduct{ClientDuplicate: e.Duplicate, ClientMalformed: e.Malform, ClientInvalidProof: e.Stuff}, nil
	}
	return nil, err
}

// announce tells the misbehaving proxies how to read a query's runs.
func (t *Testnet) announce(q *query.Query, p *plan.Plan) error {
	kind, err := schemeOf(q, p)
	if sums, ok := kind.(scheme.Summed); ok {
		for _, rogue := range t.rogueProxies {
			rogue.Expect(p.Query, sums.Mechanism)
		}
	}
	return err
}

// defaultPolicyWarnings says where a device with the default policy would act otherwise.
func defaultPolicyWarnings(q *query.Query, p *plan.Plan) (warnings []string, err error) {
	const refuses = "a device with the default policy would refuse this query: %v"
	warn := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	policy := client.DefaultPolicy()
	kind, err := schemeOf(q, p)
	switch kind := kind.(type) {
	case scheme.Local:
		if err := policy.Permits(q, kind.Mechanism); err != nil {
			warn(refuses, err)
		}
		if daily := plan.DailyEpsilon(q, kind.Epsilon(), 1); daily > policy.MaxEpsilonPerDay {
			warn("answering every epoch costs ε = %.0f a day; a device with the default policy falls silent at %g",
				daily, policy.MaxEpsilonPerDay)
		}
	case scheme.Summed:
		warn("a device with the default policy answers no summed query: its owner must consent, with join --allow-summed")
		if err := policy.PermitsRows(q); err != nil {
			warn(refuses, err)
		}
		if daily := q.Budget.EpsilonPerDay; daily > policy.MaxSummedEpsilonPerDay {
			warn("answering every epoch costs ε = %g a day, over a default max_summed_epsilon_per_day of %g", daily, policy.MaxSummedEpsilonPerDay)
		}
	}
	return warnings, err
}

// fitDuration has a local query end with the replay. A summed one keeps the
// duration that it was written with: a shorter one would spread its daily ε over
// fewer answers, and so show less noise than a fleet would get. stopAt ends it.
func fitDuration(q *query.Query, epochs query.Epoch) {
	if q.Mode != query.Summed {
		q.Duration = protocol.Duration(epochs) * q.Every
	}
}

// stopAt is called as an epoch of the first query ends. After the replay's last,
// it stops a query that would go on.
func (t *Testnet) stopAt(ctx context.Context, epoch query.Epoch) error {
	if epoch+1 != t.data.Until || t.query.Plan.Until == t.data.Until {
		return nil
	}
	if _, err := t.rig.Analyst.Stop(ctx, t.query.ID.String()); err != nil {
		return err
	}
	return t.rig.Spread(ctx)
}
