package client

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
	"privapprox/roles/client/internal/outbox"
	"privapprox/roles/client/internal/state"
)

// summing sends the true bin, in halves, to one pair of proxies that the owner allows.
type summing scheme.Summed

var (
	errNoConsent = errors.New("it is summed, and the device's owner has not consented: summing_proxies is empty")
	errNoPair    = errors.New("no pair of summing_proxies that offers summing is connected")
	errWithdrawn = errors.New("withheld, since a proxy of the pair is revoked or the policy does not allow it")
)

func (s summing) permits(p Policy) error {
	cost := s.PicoRho()
	switch caps := s.caps(p); {
	case len(p.SummingProxies) == 0:
		return errNoConsent
	case cost > caps.Day:
		return fmt.Errorf("an answer costs ε = %.4g, over max_summed_epsilon_per_day = %g",
			summed.EpsilonOfPico(cost), p.MaxSummedEpsilonPerDay)
	case cost > caps.Total:
		return fmt.Errorf("an answer costs ε = %.4g, over max_summed_epsilon_total = %g",
			summed.EpsilonOfPico(cost), *p.MaxSummedEpsilonTotal)
	}
	return nil
}

func (summing) caps(p Policy) state.Caps { return p.summedCaps() }

// summedCaps returns the limits on ρ, in the ledger's units.
func (p Policy) summedCaps() state.Caps {
	caps := state.Caps{Day: summed.PicoRho(p.MaxSummedEpsilonPerDay), Total: math.MaxInt64}
	if p.MaxSummedEpsilonTotal != nil {
		caps.Total = summed.PicoRho(*p.MaxSummedEpsilonTotal)
	}
	return caps
}

// address takes the first allowed pair that is connected and offers summing.
func (s summing) address(c *Client, j *job, manifest *fleet.Manifest) error {
	pairs, err := j.policy.pairs(c.env.Directory.History(), manifest, c.certificate.get().Cell, j.epoch)
	if err != nil {
		return err
	}
	if err := c.canShard(*j, s.Mechanism); err != nil {
		return err
	}
	if j.pair, err = c.offers.firstUsable(pairs, c.follower.Connected); err != nil {
		return err
	}
	for _, id := range j.pair.Pair() {
		proxy, _ := fleet.Find(manifest.Proxies, id) // the pair came from them
		j.proxies = append(j.proxies, proxy)
	}
	return nil
}

// pairs returns those that the policy allows in an epoch, the preferred first, or why there is none.
func (p Policy) pairs(history *fleet.History, manifest *fleet.Manifest, cell string, epoch query.Epoch) ([]summed.Allowed, error) {
	if len(p.SummingProxies) == 0 {
		return nil, errNoConsent
	}
	if manifest.Shares != 2 {
		return nil, fmt.Errorf("a summed query needs a fleet with 2 shares, and this one has %d", manifest.Shares)
	}
	// Devices agree on the order of pairs only if all start from the whole cell.
	proxies := slices.DeleteFunc(slices.Clone(manifest.Proxies), func(proxy fleet.Member) bool { return proxy.Cell != cell })
	consent := p.consent()
	var gone int
	for id := range consent {
		if _, listed := fleet.Find(proxies, id); !listed || history.Revoked(id) {
			delete(consent, id)
			gone++
		}
	}
	switch pairs := consent.Pairs(proxies, epoch); {
	case len(pairs) > 0:
		return pairs, nil
	case gone > 0:
		return nil, fmt.Errorf("the manifest has dropped or revoked %d of the %d summing_proxies, which leaves no pair; "+
			"list another only once its operator has confirmed its ID", gone, len(p.SummingProxies))
	case len(consent) < len(p.SummingProxies):
		return nil, errors.New("the policy's proxies leaves no pair of summing_proxies; list them under both keys")
	}
	return nil, errors.New("a report needs summing_proxies of 2 different operators, by the policy and by the manifest")
}

// sums reports whether the owner allows a pair of the newest manifest that is not known to decline.
func (c *Client) sums() bool {
	policy, err := ReadPolicy(c.env.Dir)
	if err != nil {
		return false
	}
	history := c.env.Directory.History()
	pairs, err := policy.pairs(history, history.Latest(), c.certificate.get().Cell, 0)
	return err == nil && slices.ContainsFunc(pairs, c.offers.mayTake)
}

// announceConsent tells the proxies of a change in whether this client sums.
func (c *Client) announceConsent() {
	if sums := c.sums(); c.announced.Swap(sums) != sums {
		c.follower.RefreshAll()
	}
}

// offers has whether each proxy took summed work, when last heard from.
type offers struct {
	mu   sync.Mutex
	sums map[peer.ID]bool
}

// note reports whether the proxy has begun or ceased to decline.
func (o *offers) note(proxy peer.ID, sums bool) (changed bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.sums == nil {
		o.sums = make(map[peer.ID]bool)
	}
	before, heard := o.sums[proxy]
	o.sums[proxy] = sums
	return sums != (before || !heard)
}

func (o *offers) declines(proxy peer.ID) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	sums, heard := o.sums[proxy]
	return heard && !sums
}

func (o *offers) mayTake(allowed summed.Allowed) bool {
	pair := allowed.Pair()
	return !slices.ContainsFunc(pair[:], o.declines)
}

// firstUsable relies on a proxy being connected only once its reply has been noted.
func (o *offers) firstUsable(pairs []summed.Allowed, connected func(peer.ID) bool) (summed.Allowed, error) {
	err := errors.New("too few of summing_proxies offer summing; their operators have declined it, or must upgrade")
	for _, allowed := range pairs {
		pair := allowed.Pair()
		up := connected(pair[summed.First]) && connected(pair[summed.Second])
		if !o.mayTake(allowed) {
			continue
		}
		if up {
			return allowed, nil
		}
		err = errNoPair
	}
	return summed.Allowed{}, err
}

func (s summing) encode(j job, e *outbox.Entry, _ devices, truths []mechanism.Truth, random *mechanism.Random) error {
	plan := j.plan.Raw.Digest()
	sharder, err := s.Sharder(j.query.ID, j.epoch, plan, j.pair)
	if err != nil {
		return err
	}
	e.Kind = outbox.Summed
	e.Plan = plan[:]
	e.ShareSize = s.ShareSize(summed.Second)
	e.FirstExtra = s.ShareSize(summed.First) - e.ShareSize
	e.Answers = make([]byte, 0, len(truths)*s.ReportSize())
	for _, truth := range truths {
		if e.Answers, err = sharder.Shard(e.Answers, truth, random); err != nil {
			return err
		}
	}
	return nil
}

// void spoils each report's proof, so the pair counts it as rejected.
func (s summing) void(e *outbox.Entry) {
	for report := range slices.Chunk(e.Answers, s.ReportSize()) {
		s.Void(report)
	}
}

func (summing) route(e *outbox.Entry, _ []bool, _ *mechanism.Random) { e.RouteInOrder() }

// draws has the true bin alone, since the device adds no noise.
func (s summing) draws(truth mechanism.Truth) [][]int {
	if buckets := truth.Buckets(); len(buckets) > 0 {
		return [][]int{{buckets[0]}}
	}
	return [][]int{{s.Bins() - 1}}
}

func pairOf(e *outbox.Entry) summed.Pair {
	return summed.Pair{e.Proxies[summed.First].ID, e.Proxies[summed.Second].ID}
}

// withholdsReports keeps both halves back once either proxy has lost the owner's trust.
func withholdsReports(policy Policy, history *fleet.History, e *outbox.Entry) error {
	pair := pairOf(e)
	if slices.ContainsFunc(pair[:], history.Revoked) || len(policy.consent().Pairs(e.Proxies, e.Header.Epoch)) == 0 {
		return errWithdrawn
	}
	return nil
}

func reportsFrame(e *outbox.Entry, proxy int, answers []int) (frame []byte, n int) {
	reports := wire.Reports{Pair: pairOf(e), Batch: batchOf(e, proxy, answers)}
	copy(reports.Plan[:], e.Plan)
	return reports.AppendFrame(nil), reports.Batch.Len()
}
