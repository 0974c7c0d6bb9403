package aggregator

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
)

// summingShares is the k that a summed query needs: Prio3 runs between two proxies.
const summingShares = 2

// checkFleet refuses a summed query that no cell could answer.
func (s *summers) checkFleet(q *query.Query) error {
	m := s.env.Directory.History().Latest()
	switch {
	case q.Mode != query.Summed:
		return nil
	case m.Shares != summingShares:
		return protocol.Invalidf(`query %q is summed, which needs a fleet with 2 shares an answer, but this one has %d; `+
			`use mode = "local"`, q.Name, m.Shares)
	case len(s.idleCells(m)) == len(m.Cells()):
		return protocol.Invalidf(`query %q is summed, which needs two operators' proxies to sum, but %s; or use mode = "local"`,
			q.Name, s.whyIdle(m))
	}
	return nil
}

// idleCells returns those in which fewer than two operators' proxies sum.
func (s *summers) idleCells(m *fleet.Manifest) []string {
	return slices.DeleteFunc(m.Cells(), func(cell string) bool {
		return fleet.Operators(slices.DeleteFunc(slices.Clone(m.Cell(cell)), s.declines)) >= summingShares
	})
}

func (s *summers) whyIdle(m *fleet.Manifest) string {
	var operators []string
	for _, cell := range s.idleCells(m) {
		for _, proxy := range m.Cell(cell) {
			if s.declines(proxy) {
				operators = append(operators, proxy.Operator)
			}
		}
	}
	if len(operators) == 0 {
		return `too few operators run a proxy; add one with "privapprox fleet add"`
	}
	slices.Sort(operators)
	return fmt.Sprintf("those of %s do not; ask them to upgrade privapprox, and to leave decline_summed unset",
		strings.Join(slices.Compact(operators), ", "))
}

// note says which devices cannot answer a summed query at present, if any.
func (s *summers) note(q *query.Query) string {
	if q.Mode != query.Summed {
		return ""
	}
	m := s.env.Directory.History().Latest()
	return joinNotes(s.idleNote(m), s.consentNote(m))
}

// noteConsent keeps with a summed epoch how much of the fleet could answer it.
func (s *summers) noteConsent(closed *estimate.Epoch, m *fleet.Manifest) {
	if closed.Mechanism.Kind == mechanism.Summed {
		c := s.consent(m)
		closed.Consented = c.Given
		closed.Withheld = c.Withheld
	}
}

func (s *summers) idleNote(m *fleet.Manifest) string {
	idle := s.idleCells(m)
	if len(idle) == 0 {
		return ""
	}
	return fmt.Sprintf("the devices of cell %s cannot answer: two operators' proxies must sum, but %s",
		strings.Join(idle, ", "), s.whyIdle(m))
}

func (s *summers) consentNote(m *fleet.Manifest) string {
	const cure = "an owner consents with summing_proxies in the device's policy.toml, naming two proxies that sum"
	switch c := s.consent(m); {
	case c.Withheld == 0:
		return ""
	case c.Given == 0:
		return fmt.Sprintf("none of the %d connected devices has consented to summed queries; %s", c.Withheld, cure)
	default:
		return fmt.Sprintf("only %d of the %d connected devices have consented to summed queries, so the result is of those alone; %s",
			c.Given, c.Given+c.Withheld, cure)
	}
}

func joinNotes(notes ...string) string {
	return strings.Join(slices.DeleteFunc(notes, func(note string) bool { return note == "" }), "; ")
}

// summedPrivacyOf is nil for a local query.
func summedPrivacyOf(q *query.Query, p *plan.Signed) *scheme.SummedPrivacy {
	if q.Mode != query.Summed {
		return nil
	}
	return p.Scheme.Privacy(q, 1, 0).Summed
}

// cheaperSummed is cheaper for room in ρ. Only the budget changes what a summed query's day costs.
func cheaperSummed(room float64) []string {
	if lower := math.Floor(100*scheme.Rho.Epsilon(room)) / 100; lower >= 0.01 {
		return []string{fmt.Sprintf("epsilon_per_day = %g", lower)}
	}
	return nil
}
