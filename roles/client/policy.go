package client

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/roles/client/internal/state"
	"privapprox/roles/client/readings"
)

// Policy is what a device's owner allows. In a list, "*" stands for everything,
// and an empty list allows nothing.
type Policy struct {
	// MaxEpsilonPerAnswer caps the local ε of one answer.
	MaxEpsilonPerAnswer float64 `toml:"max_epsilon_per_answer" json:"max_epsilon_per_answer"`
	// MaxEpsilonPerDay caps its sum for one device, over all queries, in any 24
	// hours of the client's running time.
	MaxEpsilonPerDay float64 `toml:"max_epsilon_per_day" json:"max_epsilon_per_day"`
	// MaxEpsilonTotal caps that sum over all time, and so what can be learnt of a
	// fact that never changes. Nil sets no cap.
	MaxEpsilonTotal *float64 `toml:"max_epsilon_total" json:"max_epsilon_total,omitempty"`
	// Analysts lists peer IDs. The manifest must list them too.
	Analysts []string `toml:"analysts" json:"analysts"`
	Tables   []string `toml:"tables" json:"tables"`
	// Columns lists names such as "kwh" or "readings.kwh".
	Columns []string `toml:"columns" json:"columns"`
	// MaxRowAge hides older rows, counting back from when the SQL runs.
	MaxRowAge protocol.Duration `toml:"max_row_age" json:"max_row_age"`
	// MaxSQLTime limits the SQL for one device and epoch.
	MaxSQLTime protocol.Duration `toml:"max_sql_time" json:"max_sql_time"`
	// PublicLabels lists the labels that a query may stratify by. They travel
	// inside the shares, but are not randomized.
	PublicLabels []string `toml:"public_labels" json:"public_labels"`
	// GroupLabels lists the labels that a query may group by. A group is as
	// private as the value. None is listed by default: the SQL cannot read labels.
	GroupLabels []string `toml:"group_labels" json:"group_labels,omitempty"`
	// Proxies lists peer IDs. Listing them keeps the holder of the fleet key
	// from routing shares through proxies of its own.
	Proxies []string `toml:"proxies" json:"proxies"`

	// SummingProxies is the consent to summed queries. A report goes only to two of
	// them, of different operators, that Proxies and the manifest list too.
	SummingProxies []SummingProxy `toml:"summing_proxies" json:"summing_proxies,omitempty"`
	// MaxSummedEpsilonPerDay and MaxSummedEpsilonTotal are the caps for summed queries,
	// at δ = 10⁻⁶. What they allow comes on top of the caps on local ε.
	MaxSummedEpsilonPerDay float64  `toml:"max_summed_epsilon_per_day" json:"max_summed_epsilon_per_day"`
	MaxSummedEpsilonTotal  *float64 `toml:"max_summed_epsilon_total" json:"max_summed_epsilon_total,omitempty"`
}

const everything = "*"

// DefaultPolicy returns the policy that holds for the keys a policy file leaves out.
func DefaultPolicy() Policy {
	return Policy{
		MaxEpsilonPerAnswer: 4,
		MaxEpsilonPerDay:    100,
		Analysts:            []string{everything},
		Tables:              []string{"readings"},
		Columns:             []string{everything},
		MaxRowAge:           protocol.Duration(8 * 24 * time.Hour),
		MaxSQLTime:          protocol.Duration(250 * time.Millisecond),
		PublicLabels:        []string{},
		Proxies:             []string{everything},

		MaxSummedEpsilonPerDay: 10,
	}
}

// Permits returns why the policy refuses a query under a mechanism, whoever
// asks it, or nil. It looks at no reading and no ledger.
func (p Policy) Permits(q *query.Query, m *mechanism.Mechanism) error {
	return p.permits(q, kindOf(scheme.Local{Mechanism: m}))
}

func (p Policy) permits(q *query.Query, k kind) error {
	if err := k.permits(p); err != nil {
		return err
	}
	return p.PermitsRows(q)
}

// PermitsRows is the part of Permits that is the same for a summed query: what the query reads and reveals.
func (p Policy) PermitsRows(q *query.Query) error {
	switch {
	case q.Every+q.Lookback > p.MaxRowAge:
		return fmt.Errorf("it reads rows up to %s old, over max_row_age = %q", q.Every+q.Lookback, p.MaxRowAge)
	case q.Strata != nil && !allows(p.PublicLabels, q.Strata.By):
		return fmt.Errorf("it reveals the label %q, which is not in public_labels", q.Strata.By)
	}
	if err := p.scope(time.Time{}).Permits(q); err != nil {
		return err
	}
	label, err := readings.GroupLabel(q)
	if label != "" && !allows(p.GroupLabels, label) {
		return fmt.Errorf("it groups by the label %q, which is not in group_labels; the device's owner can add it there, "+
			"which keeps it private, or the SQL can select a column of that name after the value", label)
	}
	return err
}

func (p Policy) permitsEpsilon(m *mechanism.Mechanism) error {
	switch epsilon := m.MicroEpsilon(); {
	case epsilon > microCap(p.MaxEpsilonPerAnswer):
		return fmt.Errorf("an answer costs ε = %.4g, over max_epsilon_per_answer = %g", m.Epsilon(), p.MaxEpsilonPerAnswer)
	case epsilon > microCap(p.MaxEpsilonPerDay):
		return fmt.Errorf("an answer costs ε = %.4g, over max_epsilon_per_day = %g", m.Epsilon(), p.MaxEpsilonPerDay)
	case epsilon > p.caps().Total:
		return fmt.Errorf("an answer costs ε = %.4g, over max_epsilon_total = %g", m.Epsilon(), *p.MaxEpsilonTotal)
	}
	return nil
}

// permitsPlan is Permits for a plan that lets the SQL run some time after the epoch.
func (p Policy) permitsPlan(q *query.Query, k kind, deadlines plan.Deadlines) error {
	if err := p.permits(q, k); err != nil {
		return err
	}
	// Hiding an epoch's first rows would bias every answer without anyone knowing.
	if age := q.Every + q.Lookback + deadlines.SendUntil; age > p.MaxRowAge {
		return fmt.Errorf("its rows can be %s old when the SQL runs, over max_row_age = %q", age, p.MaxRowAge)
	}
	return nil
}

func (p Policy) permitsAnalyst(analyst peer.ID) error {
	if !allows(p.Analysts, analyst.String()) {
		return errors.New("its analyst " + analyst.String() + " is not in analysts")
	}
	return nil
}

// trusted returns those of a cell's proxies that the policy allows.
func (p Policy) trusted(proxies []fleet.Member, cell string) []fleet.Member {
	return slices.DeleteFunc(slices.Clone(proxies), func(proxy fleet.Member) bool {
		return proxy.Cell != cell || !allows(p.Proxies, proxy.ID.String())
	})
}

func (p Policy) scope(now time.Time) readings.Scope {
	return readings.Scope{
		Tables:    p.Tables,
		Columns:   append([]string{}, p.Columns...), // to a Scope, nil would mean all
		Oldest:    now.Add(-p.MaxRowAge.Std()),
		TimeLimit: p.MaxSQLTime.Std(),
	}
}

// caps returns the limits on local ε, in millionths.
func (p Policy) caps() state.Caps {
	caps := state.Caps{Day: microCap(p.MaxEpsilonPerDay), Total: math.MaxInt64}
	if p.MaxEpsilonTotal != nil {
		caps.Total = microCap(*p.MaxEpsilonTotal)
	}
	return caps
}

func allows(list []string, name string) bool {
	return slices.Contains(list, everything) || slices.Contains(list, name)
}

// microCap turns a cap into whole micro-ε, rounded down. The margin only undoes
// the binary rounding of a decimal such as 0.29.
func microCap(epsilon float64) int64 { return int64(math.Floor(min(epsilon, 1e9)*1e6 + 1e-6)) }
