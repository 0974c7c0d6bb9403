package importer

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"privapprox/protocol"
	"privapprox/roles/client/internal/intake/number"
	"privapprox/roles/client/internal/intake/record"
	"privapprox/roles/client/internal/timestamp"
)

// survey reads all the input, and settles how each cell is to be read.
func (m *importer) survey(ctx context.Context) error {
	if err := m.detectFormat(); err != nil {
		return err
	}
	dates := dateSurvey{orders: cmp.Or(m.order, timestamp.DMY|timestamp.MDY|timestamp.YMD)}
	err := m.eachRow(ctx, false, func(row *importRow) error {
		for i, cell := range row.cells {
			if i != m.device && !slices.Contains(m.times, i) {
				m.columns[i].observe(cell, row.line)
			}
		}
		m.checked++
		if m.checked%progressRows == 0 {
			m.Progress(Progress{Checked: m.checked})
		}
		if m.NoTime {
			return nil
		}
		return dates.observe(row, &m.importSettings)
	})
	if err != nil {
		return err
	}
	if len(m.columns) == 0 {
		return protocol.Invalidf("it has no readings")
	}
	report := &m.report
	report.Table = cmp.Or(m.Table, "readings")
	report.Encoding = m.source.Encoding
	report.Gzip = m.source.Gzip
	if m.source.Assumed {
		m.notef("The text is not UTF-8, so windows-1252 is assumed. If letters look wrong, give --encoding.")
	}
	if m.layout != nil && m.layout.LastHeader > 1 {
		m.notef("Lines 1 to %d are titles and headers; the names are from line %d.", m.layout.LastHeader, m.layout.NamesLine)
	}
	if m.passedOver > 0 {
		m.notef("Comments and repeated headers among the rows: %d.", m.passedOver)
	}
	m.nameColumns()
	if err := cmp.Or(m.settleOrder(dates), m.settleMarks()); err != nil || !dates.repeats {
		return err
	}
	return m.settleRepeatedHours(ctx)
}

// A dateSurvey narrows down the date order.
type dateSurvey struct {
	orders         timestamp.Order
	when           string // the last time seen
	example        string // the date that last narrowed orders
	line           int64
	local, repeats bool
}

func (d *dateSurvey) observe(row *importRow, s *importSettings) error {
	if row.when == d.when {
		return nil
	}
	d.when = row.when
	d.local = d.local || !row.stamp.Zoned()
	left := d.orders & row.stamp.Orders()
	if row.stamp.NeedsOrder() {
		if left == 0 && s.order == 0 {
			return &record.Error{Line: row.line, Message: fmt.Sprintf(
				"%.40q has another date order than %.40q on line %d; correct one, or give --date-order", row.when, d.example, d.line)}
		}
		if left != 0 && (left != d.orders || d.line == 0) {
			d.orders = left
			d.example = row.when
			d.line = row.line
		}
	}
	for order := timestamp.DMY; order <= timestamp.YMD && !d.repeats && s.zone != time.UTC; order <<= 1 {
		if row.stamp.Orders()&order != 0 {
			early, late, _ := row.stamp.In(order, s.zone) // a skipped time is reported once the order is known
			d.repeats = !early.Equal(late)
		}
	}
	return nil
}

func (m *importer) settleOrder(d dateSurvey) error {
	if d.local {
		m.report.Timezone = m.zone.String()
		if m.Timezone == "" {
			m.notef("Times without a zone are taken as UTC. If they are local, give --timezone.")
		}
	}
	if d.line == 0 {
		return nil
	}
	var flags []string
	for order := timestamp.DMY; order <= timestamp.YMD; order <<= 1 {
		if d.orders&order != 0 {
			flags = append(flags, "--date-order "+order.String())
		}
	}
	m.order = d.orders
	if len(flags) > 1 {
		m.order &= m.headerOrder()
	}
	if m.report.DateOrder = m.order.String(); m.report.DateOrder == "" {
		return &record.Error{Line: d.line, Message: fmt.Sprintf("the date in %.40q can be read in more than one way, "+
			"and no row settles it; give %s", d.example, strings.Join(flags, " or "))}
	}
	return nil
}

// headerOrder reads a header such as DD.MM.YYYY.
func (m *importer) headerOrder() timestamp.Order {
	if m.layout == nil {
		return 0
	}
	for _, header := range m.layout.Headers {
		pattern := strings.NewReplacer(".", "/", "-", "/").Replace(strings.ToLower(header[m.times[0]]))
		for spelled, order := range map[string]timestamp.Order{"dd/mm/yy": timestamp.DMY, "mm/dd/yy": timestamp.MDY,
			"yy/mm/dd": timestamp.YMD} {
			if strings.Contains(pattern, spelled) {
				return order
			}
		}
	}
	return 0
}

// settleMarks decides what 1,234 and 1.234 mean: by the flag, else by the
// column's other numbers, else by the file's.
func (m *importer) settleMarks() error {
	var shown number.Marks
	for _, c := range m.stored {
		if c.numbers > c.texts {
			shown |= c.shown
		}
	}
	m.report.Decimal = "point"
	if cmp.Or(m.mark, shown) == number.Comma {
		m.report.Decimal = "comma"
	}
	for _, c := range m.stored {
		if c.mark = cmp.Or(m.mark, c.shown, shown); c.mark == number.Point || c.mark == number.Comma {
			continue
		}
		// Those who write 1.234 for a thousand separate their columns with semicolons.
		usual := !strings.Contains(c.unclear, ",") && m.report.Separator != ";" && c.shown == 0
		if c.unclear != "" && !usual && !c.isIdentifier() {
			return &record.Error{Line: c.unclearLine, Message: fmt.Sprintf("%.40q in column %q may be a fraction or thousands, "+
				"and the other numbers do not settle it; give --decimal point or --decimal comma", c.unclear, c.name)}
		}
		c.mark = number.Point
	}
	return nil
}
