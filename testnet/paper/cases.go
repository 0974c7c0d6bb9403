package paper

import (
	"context"
	"fmt"
	"slices"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/testnet/internal/dataset"
)

func caseQuery(name, sql string, every protocol.Duration, matches ...string) *query.Query {
	q := &query.Query{Name: name, SQL: sql, Every: every}
	for _, match := range matches {
		q.Buckets = append(q.Buckets, query.Bucket{Label: match, Match: match})
	}
	return q.WithDefaults()
}

func meterQuery() *query.Query {
	return caseQuery("meters", "SELECT sum(kwh) FROM readings", halfHour, "[0, 0.5]", "(0.5, 1]", "(1, 1.5]", "(1.5, 2]",
		"(2, 2.5]", "(2.5, 3]")
}

const day = protocol.Duration(24 * time.Hour)

func (l *lab) taxis(ctx context.Context) ([]Figure, error) {
	f := Figure{Name: "taxis", Title: "Case study: taxi trip distances"}
	if l.Taxis == "" {
		f.Skipped = "Give --taxis FILE, with the columns taxi, pickup and miles."
		return []Figure{f}, nil
	}
	var miles []string
	for i := range 10 {
		miles = append(miles, fmt.Sprintf("[%d, %d)", i, i+1))
	}
	q := caseQuery("taxis", "SELECT miles FROM readings ORDER BY time LIMIT 1", day, append(miles, "[10, inf)")...)
	options := dataset.Options{File: l.Taxis}
	options.Import.DeviceColumn = "taxi"
	options.Import.TimeColumns = []string{"pickup"}
	days, err := dataset.LoadTable(ctx, q, options)
	if err != nil {
		return nil, err
	}
	// As in the report, there is an answer for each trip, and none from an idle taxi.
	trips := slices.DeleteFunc(slices.Concat(days.Truths...), func(t mechanism.Truth) bool { return len(t.Buckets()) == 0 })
	f.Method = fmt.Sprintf("Each taxi's first trip of each day, as %d devices in one epoch; 11 buckets.", len(trips))
	f.Paper = "Loss falls and ε_zk rises with s and p; loss is smaller at q = 0.3."
	if f, err = l.caseStudy(ctx, f, q, dataset.Table{Strata: make([]int, len(trips)), Truths: [][]mechanism.Truth{trips}}); err != nil {
		return nil, err
	}
	privacy := Figure{Name: "taxis-privacy", Title: "Case study: zero-knowledge privacy", XLabel: rateLabel,
		YLabel: "ε_zk", X: rates[:len(rates)-1], Method: "It is undefined at s = 1."}
	for _, c := range caseCoins {
		m, err := c.over(len(q.Buckets))
		if err != nil {
			return nil, err
		}
		for _, s := range privacy.X {
			zk, _ := m.EpsilonZK(s)
			privacy.put(c.String(), zk)
		}
	}
	return []Figure{f, privacy}, nil
}

func (l *lab) meters(ctx context.Context) ([]Figure, error) {
	f := Figure{Name: "meters", Title: "Case study: household electricity"}
	if l.Meters == "" {
		f.Skipped = "Give --meters FILE, with the columns household, time and kwh."
		return []Figure{f}, nil
	}
	q := meterQuery()
	q.Window, q.Slide = day, day
	options := dataset.Options{File: l.Meters}
	options.Import.DeviceColumn = "household"
	table, err := dataset.LoadTable(ctx, q, options)
	if err != nil {
		return nil, err
	}
	f.Method = fmt.Sprintf("%d households over %d half hours, in windows of a day; 6 buckets.", len(table.Strata), len(table.Truths))
	f, err = l.caseStudy(ctx, f, q, table)
	return []Figure{f}, err
}

var caseCoins = []coins{{0.6, 0.3}, {0.9, 0.3}, {0.9, 0.6}}

// caseStudy measures caseCoins, and the subset mechanism at the local ε of the last.
func (l *lab) caseStudy(ctx context.Context, f Figure, base *query.Query, table dataset.Table) (Figure, error) {
	const runs = 50
	f.XLabel = rateLabel
	f.YLabel = lossLabel
	f.X = rates
	f.Method += fmt.Sprintf(" The mean over buckets and %d runs, with the population stated.", l.runs(runs))
	last, err := caseCoins[len(caseCoins)-1].over(len(base.Buckets))
	if err != nil {
		return f, err
	}
	q := *base
	q.Population = int64(len(table.Strata))
	q.Budget.Epsilon = 0
	for _, s := range rates {
		for i := range len(caseCoins) + 1 {
			name := fmt.Sprintf("subset, ε = %.2f", last.Epsilon())
			q.Parameters = &query.Parameters{Mechanism: string(mechanism.Subset), S: s, Epsilon: last.Epsilon()}
			if i < len(caseCoins) {
				name = caseCoins[i].String()
				q.Parameters = caseCoins[i].at(s)
			}
			got, err := l.measure(ctx, &q, table, runs)
			if err != nil {
				return f, err
			}
			f.put(name, got.loss)
		}
	}
	return f, nil
}
