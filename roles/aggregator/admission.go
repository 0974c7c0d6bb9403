package aggregator

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"sort"
	"strings"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/roles/internal/queryset"
)

// fleetFor describes the fleet to the planner. Its size is the query's own
// population, or else the most that a running query hears from, or else the
// slots certified so far.
func (pl *planner) fleetFor(q *query.Query) (plan.Fleet, error) {
	history := pl.env.Directory.History()
	manifest := history.Latest()
	clients, slots, err := pl.register.Count(manifest.Revoked)
	if err != nil {
		return plan.Fleet{}, err
	}
	f := plan.Fleet{Clients: float64(clients), Shares: manifest.Shares, MinBatch: manifest.MinBatch, Cells: len(manifest.Cells())}
	for _, cell := range manifest.Cells() {
		f.Proxies = max(f.Proxies, len(manifest.Cell(cell)))
	}
	var heard float64
	for _, l := range pl.queries.running() {
		var devices float64
		for _, n := range pl.outlookOf(l).census.Devices {
			devices += n
		}
		if l.snapshot().lastAnswers >= int64(manifest.MinBatch) {
			heard = max(heard, devices)
		}
	}
	f.Devices = []float64{cmp.Or(float64(q.Population), heard, float64(slots))}
	pl.mu.Lock()
	defer pl.mu.Unlock()
	f.Throughput = pl.throughput
	return f, nil
}

func dailyCostOf(q *query.Query, p *plan.Signed) float64 {
	return plan.DailyEpsilon(q, p.Scheme.Cost().Amount, chargedRate(p))
}

// used returns how much of a device's daily cap the running queries
// need, apart from one if it is not nil.
func (d dailyCap) used(apart *liveQuery) (total float64) {
	for _, entry := range d.queries.live() {
		if d.covers(entry.Latest()) && (apart == nil || entry.Query.ID != apart.id) {
			total += dailyCostOf(entry.Query.Query, entry.Latest())
		}
	}
	return total
}

func (pl *planner) checkRoom(name string) error {
	if running := len(pl.queries.running()); running >= queryset.MaxQueries {
		return protocol.Invalidf("%d queries are running, which is the limit; stop one first", running)
	}
	if slices.ContainsFunc(pl.queries.live(), func(e queryset.Entry) bool { return e.Query.Name == name }) {
		return protocol.Invalidf(`a query named %q is running; choose another name, or run "privapprox query stop %s"`, name, name)
	}
	return nil
}

// checkDailyEpsilon refuses a query that would run devices into their
// daily cap. They would fall silent, for the other queries too.
func (d dailyCap) checkDailyEpsilon(q *query.Query, p *plan.Signed) error {
	limit := d.limit()
	used := d.used(nil)
	wanted := dailyCostOf(q, p)
	if used+wanted <= limit {
		return d.checkRecentSpending(q, p, limit)
	}
	fits := cheaper(q, p, limit-used)
	var others []string
	for _, entry := range d.queries.live() {
		if d.covers(entry.Latest()) {
			daily := d.unit.Epsilon(dailyCostOf(entry.Query.Query, entry.Latest()))
			others = append(others, fmt.Sprintf("%s (%.3g)", entry.Query.Name, daily))
		}
	}
	if len(others) > 0 {
		fits = append(fits, "stopping some of "+strings.Join(others, ", "))
	}
	terms := d.terms()
	fits = append(fits, "a higher limit, "+terms.raise+" and in the devices' own policies")
	return protocol.Invalidf("query %q needs ε = %.1f of a device's day, and the running %s need %.1f, "+
		"but %s allows %g. What would fit: %s",
		q.Name, d.unit.Epsilon(wanted), terms.queries, d.unit.Epsilon(used), terms.source, terms.epsilon, strings.Join(fits, "; "))
}

// overCapWarning says if the running queries need more than the fleet suggests,
// as when its owner has lowered the cap or an earlier release admitted them.
func (d dailyCap) overCapWarning() string {
	limit := d.limit()
	used := d.used(nil)
	if used <= limit {
		return ""
	}
	terms := d.terms()
	return fmt.Sprintf("the running %s need ε = %.5g of a device's day, but %s allows %g, "+
		"so devices can fall silent and counts be too low; stop one, and submit it with a lower epsilon",
		terms.queries, d.unit.Epsilon(used), terms.source, terms.epsilon)
}

// cheaper lists single changes, each of which brings a query's day within room.
func cheaper(q *query.Query, p *plan.Signed, room float64) (changes []string) {
	if p.Scheme.Cost().Unit == scheme.Rho {
		return cheaperSummed(room)
	}
	epsilon := epsilonOf(p)
	s := slices.Max(p.S).Float()
	fits := func(every, duration protocol.Duration, s float64) bool {
		return plan.DailyEpsilon(&query.Query{Every: every, Duration: duration}, epsilon, s) <= room
	}
	// These divide a day.
	for _, seconds := range []protocol.Duration{
		2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600, 7200, 10800, 14400, 21600, 43200, 86400,
	} {
		if every := seconds * protocol.Duration(time.Second); fits(every, q.Duration, s) {
			changes = append(changes, fmt.Sprintf("every = %q", every))
			break
		}
	}
	if epochs := most(int(q.DailyEpochs()), func(n int) bool { return fits(q.Every, protocol.Duration(n)*q.Every, s) }); epochs > 0 {
		changes = append(changes, fmt.Sprintf("duration = %q", protocol.Duration(epochs)*q.Every))
	}
	if lower := math.Floor(100*room/plan.DailyEpsilon(q, 1, s)) / 100; lower >= 0.01 {
		changes = append(changes, fmt.Sprintf("epsilon = %g at this sampling rate", lower))
	}
	if percent := most(100, func(n int) bool { return fits(q.Every, q.Duration, float64(n)/100) }); percent > 0 {
		changes = append(changes, fmt.Sprintf("sampling %d%% of the devices", percent))
	}
	return changes
}

// most returns the highest n from 1 to limit that fits, or 0. All below one
// that fits must fit too.
func most(limit int, fits func(n int) bool) int {
	return sort.Search(limit, func(i int) bool { return !fits(i + 1) })
}

// checkRecentSpending refuses a query for which devices have no room yet, because
// of answers in the last 24 hours, as to a query that has ended.
func (d dailyCap) checkRecentSpending(q *query.Query, p *plan.Signed, limit float64) error {
	now := d.env.Clock.Now()
	demands := d.demands(nil, now)
	fitsAfter := func(delay int) bool {
		own := demandOf(q, []*plan.Signed{p}, p.First).delayed(query.Epoch(delay))
		return staysUnder(limit, append(slices.Clip(demands), own), own.due(p.First+query.Epoch(delay)))
	}
	if fitsAfter(0) {
		return nil
	}
	for i := range demands {
		d.waiveUnanswered(&demands[i])
	}
	if fitsAfter(0) {
		return nil
	}
	// A day later every charge made so far has aged out, however short this query is.
	delay := 1 + sort.Search(int((&query.Query{Every: q.Every}).DailyEpochs()), func(i int) bool { return fitsAfter(i + 1) })
	soFar := func(b demand) float64 { return d.unit.Epsilon(b.between(now.Add(-day), now).room()) }
	slices.SortStableFunc(demands, func(b, c demand) int { return cmp.Compare(soFar(c), soFar(b)) })
	var spent []string
	for _, b := range demands {
		if soFar(b) > 0 {
			spent = append(spent, fmt.Sprintf("%s (%.3g)", b.query.Name, soFar(b)))
		}
	}
	if len(spent) > 3 {
		spent = append(spent[:3], fmt.Sprintf("%d more", len(spent)-3))
	}
	terms := d.terms()
	return protocol.Invalidf("query %q would take devices over the ε = %g a day that %s allows, "+
		"because an answer counts for 24 hours, even if its query has ended: %s. "+
		"There will be room from %s; submit it then, or use %s",
		q.Name, terms.epsilon, terms.source, cmp.Or(strings.Join(spent, ", "), "some are about to be given"),
		q.Start(p.First+query.Epoch(delay)-1).Format(time.RFC3339Nano), terms.lower)
}
