package importer

import (
	"cmp"
	"database/sql/driver"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"privapprox/roles/client/internal/intake/delimited"
	"privapprox/roles/client/internal/intake/number"
	"privapprox/roles/client/internal/intake/record"
	"privapprox/roles/client/internal/sandbox"
)

const (
	timeColumn   = "time"
	deviceColumn = "device"
)

// timeNames are what a time column is usually called, the likeliest first.
var timeNames = []string{"time", "timestamp", "datetime", "date_time", "_time", "ts", "date"}

var timeOfDay = regexp.MustCompile(`(?i)^\d\d?:\d\d(:\d\d([.,]\d+)?)?\s?([ap]m|z|[+-][\d:]+)?$`)

// An importColumn gathers what a column's cells show, and then converts them.
type importColumn struct {
	given, name string // in the input, and in the table
	position    int

	numbers, texts        int64
	identifier, fractions bool
	// shown has the marks that some cell needs. unclear is a cell such as 1,234, which fits both.
	shown                 number.Marks
	unclear, firstText    string
	unclearLine, textLine int64

	mark number.Marks
}

func (m *importer) addColumn(given string) int {
	m.columns = append(m.columns, &importColumn{given: given, position: len(m.columns)})
	return len(m.columns) - 1
}

func (c *importColumn) observe(cell importCell, line int64) {
	if _, isText := cell.typed.(string); isText {
		c.texts++
	} else if cell.typed != nil {
		c.numbers++
	}
	if number.Missing(cell.text) {
		return
	}
	form := number.Examine(cell.text)
	switch {
	case form.Marks == 0:
		c.texts++
		if c.textLine == 0 {
			c.firstText, c.textLine = cell.text, line
		}
		return
	case form.Digits:
		c.identifier = c.identifier || form.Identifier
	case form.Marks != number.Point|number.Comma:
		c.shown |= form.Marks
		c.fractions = true
	case c.unclear == "":
		c.unclear, c.unclearLine = cell.text, line
	}
	c.numbers++
}

// isIdentifier is false among fractions, where 05 is a padded number.
func (c *importColumn) isIdentifier() bool { return c.identifier && !c.fractions }

func (c *importColumn) kind() string {
	switch {
	case c.numbers+c.texts == 0:
		return "empty"
	case c.numbers == 0 || c.isIdentifier():
		return "text"
	case c.texts == 0:
		return "number"
	}
	return "mixed"
}

func (c *importColumn) value(cell importCell) driver.Value {
	if number.Missing(cell.text) {
		return cell.typed
	}
	if c.numbers == 0 || c.isIdentifier() {
		return cell.text
	}
	switch form := number.Examine(cell.text); {
	// Among texts, 12E4 is a hexadecimal name.
	case form.Marks == 0 || c.texts > 0 && form.Digits && strings.ContainsAny(cell.text, "eE") && !strings.ContainsAny(cell.text, "+-"):
		return cell.text
	case form.Marks&c.mark != 0:
		return number.Parse(cell.text, c.mark)
	default:
		return number.Parse(cell.text, form.Marks)
	}
}

// find takes a name from any header row, or a place counted from 1.
func (m *importer) find(name string) int {
	matches := func(cell string) bool { return strings.EqualFold(cell, strings.TrimSpace(name)) }
	if i := slices.IndexFunc(m.columns, func(c *importColumn) bool { return matches(c.given) }); i >= 0 || m.layout == nil {
		return i
	}
	for _, header := range m.layout.Headers {
		if i := slices.IndexFunc(header, matches); i >= 0 {
			return i
		}
	}
	if i, err := strconv.Atoi(name); err == nil && i >= 1 && i <= len(m.columns) {
		return i - 1
	}
	return -1
}

// chooseColumns finds the device and the time, given the first row.
func (m *importer) chooseColumns(line int64, sample []string) error {
	missing := func(role, name string) error {
		var names []string
		for _, c := range m.columns[:min(len(m.columns), 40)] {
			names = append(names, fmt.Sprintf("%.40s", c.given))
		}
		return &record.Error{Line: line, Message: fmt.Sprintf("there is no %s column %q%s. Name it with --%[1]s-column",
			role, name, sandbox.Suggest(name, "columns", names))}
	}
	if m.device = m.find(cmp.Or(m.DeviceColumn, deviceColumn)); m.device < 0 && m.DeviceColumn != "" {
		return missing("device", m.DeviceColumn)
	}
	if m.NoTime {
		return nil
	}
	for _, name := range m.TimeColumns {
		m.times = append(m.times, m.find(name))
		if m.find(name) < 0 {
			return missing("time", name)
		}
	}
	var dates, clocks []int
	for i, cell := range sample[:min(len(sample), len(m.columns))] {
		if delimited.IsDate(cell) {
			dates = append(dates, i)
		} else if timeOfDay.MatchString(cell) {
			clocks = append(clocks, i)
		}
	}
	for _, name := range timeNames {
		if i := m.find(name); i >= 0 && m.times == nil {
			m.times = []int{i}
		}
	}
	if m.times == nil && len(dates) != 1 {
		return missing("time", timeColumn)
	} else if m.times == nil {
		m.times = dates
	}
	// A day alone and a time of day alone belong together.
	switch i := m.times[0]; {
	case len(m.times) == 2 && slices.Contains(clocks, i):
		m.times = []int{m.times[1], i}
	case len(m.times) > 1:
	case slices.Contains(clocks, i) && len(dates) == 1:
		m.times = []int{dates[0], i}
	case slices.Contains(clocks, i) && m.find("date") >= 0:
		m.times = []int{m.find("date"), i}
	case slices.Contains(clocks, i+1) && delimited.IsDate(sample[i]+" "+sample[i+1]):
		m.times = []int{i, i + 1}
	}
	return nil
}

// nameColumns gives each column a name of its own in the table.
func (m *importer) nameColumns() {
	report := &m.report
	add := func(name, kind string) {
		report.Columns = append(report.Columns, name)
		report.Types[name] = kind
	}
	label := func(c *importColumn) string { return cmp.Or(c.given, "column_"+strconv.Itoa(c.position+1)) }
	report.Types = map[string]string{}
	for _, i := range m.times {
		report.TimeColumns = append(report.TimeColumns, label(m.columns[i]))
	}
	if !m.NoTime {
		add(timeColumn, "time")
	}
	if m.device >= 0 {
		report.DeviceColumn = label(m.columns[m.device])
		add(deviceColumn, "text")
	}
	m.taken[timeColumn] = true
	m.taken[deviceColumn] = true
	m.taken["_rowid_"] = true
	for i, c := range m.columns {
		if i == m.device || slices.Contains(m.times, i) || c.given == "" && c.kind() == "empty" {
			continue
		}
		if name := sandbox.Fold(label(c)); !m.taken[name] {
			c.name = label(c)
			m.taken[name] = true
		}
		m.stored = append(m.stored, c)
	}
	for _, c := range m.stored {
		for n := 2; c.name == ""; n++ {
			if name := label(c) + "_" + strconv.Itoa(n); !m.taken[sandbox.Fold(name)] {
				c.name = name
				m.taken[sandbox.Fold(name)] = true
				m.notef("Column %d is stored as %q, since its name is taken.", c.position+1, name)
			}
		}
		add(c.name, c.kind())
		if c.kind() == "mixed" && c.textLine > 0 {
			m.notef("Column %q has text among its numbers, first %.40q on line %d.", c.name, c.firstText, c.textLine)
		}
	}
}

func (m *importer) notef(format string, args ...any) {
	m.report.Notes = append(m.report.Notes, fmt.Sprintf(format, args...))
}
