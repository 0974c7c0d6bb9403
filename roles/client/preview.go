package client

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/roles"
	"privapprox/roles/client/internal/state"
	"privapprox/roles/client/readings"
	"privapprox/roles/durable"
)

// PreviewOptions choose what a Preview is of. Only Now is required.
type PreviewOptions struct {
	Now time.Time
	// Device defaults to the first in the readings.
	Device string
	// At is a time in the epoch. The default is the last complete epoch or,
	// if that has no rows, the latest that has.
	At time.Time
}

// Preview is what a query would do with one device's rows of one epoch. It
// holds readings, so it is for the device's owner alone.
type Preview struct {
	Name   string    `json:"name"`
	SQL    string    `json:"sql"`
	Device string    `json:"device"`
	Start  time.Time `json:"start"`
	End    time.Time `json:"end"`
	// Refused says why the policy refuses the query, whoever asks it.
	Refused string   `json:"refused,omitempty"`
	Notes   []string `json:"notes"`

	Tables []PreviewTable `json:"tables"`
	// Values is the first column of the SQL's rows that count.
	Values []driver.Value `json:"values"`
	// Problem says why the SQL gave no value.
	Problem string `json:"problem,omitempty"`
	// Number is set if the query has a range and the SQL gave a number.
	Number *PreviewNumber `json:"number,omitempty"`
	// Group is set if the query has groups and the device has a value.
	Group string `json:"group,omitempty"`
	// Truth has the labels of the true buckets; none means "no value".
	Truth []string `json:"truth"`
	// Answers are independent draws, each the labels that it reports.
	Answers [][]string `json:"answers"`

	Mechanism mechanism.Kind `json:"mechanism"`
	Epsilon   float64        `json:"epsilon"`
	// EpsilonPerDay is for answering every epoch that 24 hours can hold, before the cap.
	EpsilonPerDay       float64 `json:"epsilon_per_day"`
	MaxEpsilonPerAnswer float64 `json:"max_epsilon_per_answer"`
	MaxEpsilonPerDay    float64 `json:"max_epsilon_per_day"`
	EpsilonLeft         float64 `json:"epsilon_left"`
	// Total is what the device has spent so far, without this query.
	Total Total `json:"total"`
	// Summed is set for a summed query, whose only Answer is the true bin. The daily figures
	// above are then those of summed queries, and no cap on one answer applies.
	Summed *SummedPreview `json:"summed,omitempty"`
}

// PreviewNumber is a value on its way to a point of the grid.
type PreviewNumber struct {
	Clipped float64 `json:"clipped"`
	Unit    string  `json:"unit,omitempty"`
	// The value becomes Above with the chance ChanceAbove, and otherwise Below.
	Below       float64 `json:"below"`
	Above       float64 `json:"above"`
	ChanceAbove float64 `json:"chance_above"`
	// Grid counts the points. Unless the query sets it, a fleet's plan may have another number.
	Grid int `json:"grid"`
}

// PreviewTable is the part of a table that the SQL could read.
type PreviewTable struct {
	Name    string           `json:"name"`
	Columns []string         `json:"columns"`
	Rows    [][]driver.Value `json:"rows"`
}

const previewAnswers = 5

// owned is what a state folder holds about one device.
type owned struct {
	policy      Policy
	history     *fleet.History
	certificate *fleet.Certificate
	snapshot    *state.Snapshot
	device      state.Device
}

// NewPreview runs a checked query on the readings of the client in a state
// folder. It sends nothing and charges nothing.
func NewPreview(ctx context.Context, dir string, config Config, q *query.Query, o PreviewOptions) (*Preview, error) {
	likely, err := plan.Propose(q, plan.Fleet{})
	if err != nil {
		return nil, err
	}
	s, deadlines := likely.Scheme, likely.Deadlines
	gridIsOpen := q.Range != nil && q.Grid == 0
	q = q.WithGrid(likely.Grid)
	policy, err := ReadPolicy(dir)
	if err != nil {
		return nil, err
	}
	snapshot, err := state.Read(dir)
	if err != nil {
		return nil, err
	}
	history, certificate, err := storedCertificate(dir)
	if err != nil {
		return nil, err
	}
	slots := certificate.Slots
	p := &Preview{
		Name: q.Name, SQL: q.SQL, Notes: []string{}, Tables: []PreviewTable{},
		Values: []driver.Value{}, Truth: []string{}, Answers: [][]string{},
		Mechanism: s.Params().Kind,
	}
	// The SQL gets what it would as the client's only query.
	allowed, tooLittle := demand{q, deadlines, slots}.allowance(policy, 1)
	policy.MaxSQLTime = protocol.Duration(max(allowed, 1))
	if err := errors.Join(policy.permitsPlan(q, kindOf(s), deadlines), tooLittle); err != nil {
		p.Refused = err.Error()
	}
	source := config.Source(slots > 1)
	if err := p.chooseDevice(ctx, source, policy, snapshot, o.Device); err != nil {
		return nil, err
	}
	device, enrolled := findDevice(snapshot, p.Device)
	switch {
	case !enrolled && slots == 1:
		device = topSpender(snapshot) // whoever holds the only slot
	case !enrolled:
		device.ID = p.Device // it may have a total from a slot that it lost
	}
	notes := len(p.Notes)
	p.Total = totalOf(snapshot, device, policy)
	err = kindOf(s).describe(p, q, deadlines, owned{policy, history, certificate, snapshot, device})
	if err != nil && p.Refused == "" {
		p.Refused = err.Error()
	}
	if p.Refused != "" {
		p.Notes = p.Notes[:notes] // what the caps would pay for is beside the point
	}
	p.noteLimits(q, policy, Paused(dir), device)
	if truth, shown := p.inspect(ctx, source, q, policy, o); shown {
		p.draw(q, kindOf(s), truth)
	}
	if gridIsOpen && p.Number != nil {
		p.note("The query sets no grid, so the plan for your fleet may have other points.")
	}
	return p, ctx.Err()
}

// likelyPlan returns what an aggregator would start the query with.
func likelyPlan(q *query.Query) (scheme.Scheme, plan.Deadlines, error) {
	proposal, err := plan.Propose(q, plan.Fleet{})
	if err != nil {
		return nil, plan.Deadlines{}, err
	}
	return proposal.Scheme, proposal.Deadlines, nil
}

func storedCertificate(dir string) (*fleet.History, *fleet.Certificate, error) {
	directory, err := roles.OpenDirectory(dir)
	if err != nil {
		return nil, nil, err
	}
	signed, err := durable.ReadSmall(filepath.Join(dir, certificateFile))
	if err != nil {
		return nil, nil, err
	}
	opened, err := directory.History().OpenCertificate(signed)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w; ask the fleet's owner for a new invite", filepath.Join(dir, certificateFile), err)
	}
	return directory.History(), opened, nil
}

func (p *Preview) note(format string, args ...any) {
	p.Notes = append(p.Notes, fmt.Sprintf(format, args...))
}

func (p *Preview) chooseDevice(ctx context.Context, source readings.Source, policy Policy, snapshot *state.Snapshot, wanted string) error {
	ids, err := source.Devices(ctx, policy.Tables, time.Time{})
	if err != nil {
		return err
	}
	_, enrolled := findDevice(snapshot, wanted)
	active := slices.IndexFunc(snapshot.Roster, func(d state.Device) bool { return !d.Removed })
	switch {
	case wanted != "" && !enrolled && !slices.Contains(ids, wanted):
		return protocol.Invalidf("%s has no device %q in the tables that the policy allows; "+
			"leave out --device to see the first", source.Path, wanted)
	case wanted != "":
		p.Device = wanted
	case active >= 0:
		p.Device = snapshot.Roster[active].ID
	case len(ids) > 0:
		p.Device = ids[0]
	}
	if wanted == "" && len(ids) > 1 {
		p.note("This is one of %d devices; --device chooses another.", len(ids))
	}
	return nil
}

func (p *Preview) noteLimits(q *query.Query, policy Policy, paused bool, device state.Device) {
	if paused {
		p.note("The client is paused, and answers nothing until it is resumed.")
	}
	if device.Removed {
		p.note("This device is removed, and answers nothing until it is restored.")
	}
	if p.Refused != "" {
		return
	}
	if !slices.Contains(policy.Analysts, everything) {
		p.note("A query file names no analyst; only those in the policy's analysts are answered.")
	}
	if q.Strata != nil {
		p.note("Each answer also carries the device's stratum by the label %q, without noise.", q.Strata.By)
	}
}

const tooLittleLeft = "Too little ε is left for an answer now."

func (p *Preview) noteDailyCap(answers float64, q *query.Query) {
	p.note("The daily cap pays for %.0f of the %d epochs that 24 hours can hold; the device is silent in the others.",
		answers, q.DailyEpochs())
}

func (p *Preview) noteTotalCap(key string, answers float64) {
	p.note("Answers that %s still pays for: %.0f. After those the device stays silent.", key, answers)
}

func (l local) describe(p *Preview, q *query.Query, _ plan.Deadlines, o owned) error {
	p.Epsilon = scheme.Local(l).Cost().Amount
	p.EpsilonPerDay = plan.DailyEpsilon(q, p.Epsilon, 1)
	p.MaxEpsilonPerAnswer = o.policy.MaxEpsilonPerAnswer
	p.MaxEpsilonPerDay = o.policy.MaxEpsilonPerDay
	p.EpsilonLeft = newLedger(o.snapshot, o.device, o.policy, false).EpsilonLeft
	if p.EpsilonPerDay > p.MaxEpsilonPerDay {
		p.noteDailyCap(math.Floor(p.MaxEpsilonPerDay/p.Epsilon), q)
	}
	if left := p.Total.Left; left != nil {
		p.noteTotalCap("max_epsilon_total", math.Floor(*left/p.Epsilon))
	}
	if p.EpsilonLeft < p.Epsilon {
		p.note(tooLittleLeft)
	}
	return nil
}

// inspect runs the SQL as the client would have at the epoch's end. It shows
// no truth for SQL that the policy forbids, since that never runs.
func (p *Preview) inspect(
	ctx context.Context, source readings.Source, q *query.Query, policy Policy, o PreviewOptions,
) (_ mechanism.Truth, shown bool) {
	epoch := q.EpochAt(o.Now) - 1
	if !o.At.IsZero() {
		epoch = q.EpochAt(o.At)
	}
	p.Start, p.End = q.Start(epoch), q.End(epoch)
	if policy.scope(p.End).Permits(q) != nil {
		return mechanism.Truth{}, false
	}
	in, err := source.Inspect(ctx, q, epoch, policy.scope(p.End), p.Device)
	if err == nil && o.At.IsZero() && !slices.ContainsFunc(in.Tables, func(t readings.InspectedTable) bool { return len(t.Rows) > 0 }) {
		var tables []string
		for _, table := range in.Tables {
			tables = append(tables, table.Name)
		}
		var latest time.Time
		if latest, err = source.Latest(ctx, tables, p.Device); err == nil && !latest.IsZero() {
			p.note("The last complete epoch has no rows, so this is the latest that has; --at chooses another.")
			o.At = latest
			return p.inspect(ctx, source, q, policy, o)
		}
	}
	if err = errors.Join(err, in.Err); err != nil {
		p.Problem = err.Error()
	}
	for _, table := range in.Tables {
		rows := make([][]driver.Value, len(table.Rows))
		for i, row := range table.Rows {
			rows[i] = finite(row)
		}
		p.Tables = append(p.Tables, PreviewTable{table.Name, table.Columns, rows})
	}
	p.Values = finite(in.Values)
	if in.Number != nil {
		p.Number = previewNumber(q, in.Number.Clipped)
	}
	return in.Truth, true
}

func previewNumber(q *query.Query, clipped float64) *PreviewNumber {
	below := min(int((clipped-q.Range[0])/q.Step()), q.Grid-2)
	return &PreviewNumber{
		Clipped: clipped, Unit: q.Unit, Below: q.Point(below), Above: q.Point(below + 1),
		ChanceAbove: min(max((clipped-q.Point(below))/q.Step(), 0), 1), Grid: q.Grid,
	}
}

// finite writes infinities as text, since JSON has none.
func finite(values []driver.Value) []driver.Value {
	shown := append([]driver.Value{}, values...)
	for i, value := range shown {
		if x, ok := value.(float64); ok && math.IsInf(x, 0) {
			shown[i] = fmt.Sprint(x)
		}
	}
	return shown
}

// binLabels names each bucket or point, after its group if there are groups.
func binLabels(q *query.Query) []string {
	positions := q.Labels()
	for i := range q.Grid {
		positions = append(positions, strings.TrimSpace(fmt.Sprintf("%.6g %s", q.Point(i), q.Unit)))
	}
	if q.Groups == nil {
		return positions
	}
	var labels []string
	for _, group := range q.GroupLabels() {
		for _, position := range positions {
			labels = append(labels, group+": "+position)
		}
	}
	return labels
}

func (p *Preview) draw(q *query.Query, k kind, truth mechanism.Truth) {
	labels := append(binLabels(q), "no value")
	for _, bin := range truth.Buckets() {
		p.Truth = append(p.Truth, labels[bin])
		if q.Groups != nil {
			p.Group = q.GroupLabels()[bin/q.Positions()]
		}
	}
	for _, bins := range k.draws(truth) {
		reported := []string{}
		for _, bin := range bins {
			reported = append(reported, labels[bin])
		}
		p.Answers = append(p.Answers, reported)
	}
}
