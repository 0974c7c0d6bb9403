package importer

import (
	"context"
	"hash/maphash"
	"slices"
	"time"

	"privapprox/roles/client/internal/intake/number"
)

// A repeatedRow has a local time that the clocks showed twice.
type repeatedRow struct {
	index int64
	wall  int64
	// series hashes the row's text cells, such as a register's name.
	series uint64
}

// settleRepeatedHours decides which rows are from after the clocks went back.
// It keeps 24 bytes for each row in such an hour.
func (m *importer) settleRepeatedHours(ctx context.Context) error {
	type night struct {
		device string
		year   int
	}
	nights := map[night][]repeatedRow{}
	seed := maphash.MakeSeed()
	var first, last time.Time
	err := m.eachRow(ctx, false, func(row *importRow) error {
		early, late, fault := row.stamp.In(m.order, m.zone)
		if fault == nil {
			last = early
			if first.IsZero() {
				first = early
			}
		}
		if early.Equal(late) {
			return nil
		}
		var series maphash.Hash
		series.SetSeed(seed)
		for _, c := range m.stored {
			// A second time column, such as an interval's end, differs between the two passes.
			if text := row.cell(c.position).String(); c.kind() == "text" && !timeOfDay.MatchString(text) && !number.Missing(text) {
				series.WriteString(text + "\x00")
			}
		}
		key := night{row.device, early.Year()}
		nights[key] = append(nights[key], repeatedRow{row.index, early.UnixNano(), series.Sum64()})
		return nil
	})
	m.later = map[int64]bool{}
	settled, unsettled := 0, 0
	for _, rows := range nights {
		if first.After(last) {
			slices.Reverse(rows)
		}
		if m.splitInHalves(rows, true) || m.splitAtStepBack(rows) || m.splitInHalves(rows, false) {
			settled += len(rows)
		} else {
			unsettled += len(rows)
		}
	}
	if settled > 0 {
		m.notef("Rows in the hour that repeats when the clocks go back, placed by their order: %d.", settled)
	}
	if unsettled > 0 {
		m.notef("Rows in the hour that repeats whose order does not show which pass they are from, placed in the first: %d.", unsettled)
	}
	return err
}

// splitInHalves applies where each time occurs an even number of times.
func (m *importer) splitInHalves(rows []repeatedRow, bySeries bool) bool {
	groups := map[repeatedRow][]int64{}
	for _, row := range rows {
		key := repeatedRow{wall: row.wall}
		if bySeries {
			key.series = row.series
		}
		groups[key] = append(groups[key], row.index)
	}
	for _, group := range groups {
		if len(group)%2 != 0 {
			return false
		}
	}
	for _, group := range groups {
		for _, index := range group[len(group)/2:] {
			m.later[index] = true
		}
	}
	return true
}

// splitAtStepBack applies where the time goes back exactly once.
func (m *importer) splitAtStepBack(rows []repeatedRow) bool {
	var steps []int
	for i := 1; i < len(rows); i++ {
		if rows[i].wall < rows[i-1].wall {
			steps = append(steps, i)
		}
	}
	if len(steps) != 1 {
		return false
	}
	for _, row := range rows[steps[0]:] {
		m.later[row.index] = true
	}
	return true
}
