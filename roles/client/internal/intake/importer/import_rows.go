package importer

import (
	"bytes"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"privapprox/protocol"
	"privapprox/roles/client/internal/intake/delimited"
	"privapprox/roles/client/internal/intake/record"
	"privapprox/roles/client/internal/intake/text"
	"privapprox/roles/client/internal/sandbox"
	"privapprox/roles/client/internal/timestamp"
)

const progressRows = 1 << 16

// An importer holds what is known of one input.
type importer struct {
	importSettings
	source *text.Source
	report Report

	layout  *delimited.Layout // nil unless the input is CSV
	columns []*importColumn   // the input's
	stored  []*importColumn   // those that the table gets, beside time and device
	fields  map[string]int    // a JSON field's place in columns
	taken   map[string]bool   // the table's folded names
	times   []int
	device  int // -1 if there is none

	checked, passedOver int64
	later               map[int64]bool // by index, the rows in the second pass of a repeated hour
}

// An importCell has text, unless the input itself gave it a type.
type importCell struct {
	text  string
	typed driver.Value
}

func (c importCell) String() string {
	if c.typed != nil {
		return timestamp.Text(c.typed)
	}
	return c.text
}

type importRow struct {
	line, index  int64
	cells        []importCell
	device, when string
	stamp        timestamp.Stamp
}

func (r *importRow) cell(i int) importCell {
	if i < len(r.cells) {
		return r.cells[i]
	}
	return importCell{}
}

// detectFormat looks at the head of the input, and finds a CSV file's columns.
func (m *importer) detectFormat() error {
	in, err := m.source.Open()
	if err != nil {
		return err
	}
	head, err := io.ReadAll(io.LimitReader(in, record.MaxLine+1))
	if err != nil {
		return err
	}
	var first []byte
	for line := range bytes.Lines(head) {
		if first = bytes.TrimSpace(line); len(first) > 0 && first[0] != '#' {
			break
		}
	}
	switch inArray := bytes.TrimSpace(bytes.TrimPrefix(first, []byte("["))); {
	case len(first) > 0 && (len(inArray) == 0 || inArray[0] == '{' || inArray[0] == ']'):
		m.report.Format = "json"
		return nil
	case len(first) > 0 && record.IsLineProtocol(first):
		m.report.Format = "line-protocol"
		return nil
	}
	var names []string
	if !m.NoTime {
		names = slices.Concat(m.TimeColumns, timeNames)
	}
	if m.layout, err = delimited.Detect(string(head), names); errors.Is(err, io.EOF) {
		return protocol.Invalidf("it is empty; its first line must name the columns")
	} else if err != nil {
		return err
	}
	m.report.Format = "csv"
	m.report.Separator = string(rune(m.layout.Separator))
	for i, name := range m.layout.Names {
		if len(name) > record.MaxName {
			message := fmt.Sprintf("the name of column %d is longer than %d bytes, which is the limit; shorten it", i+1, record.MaxName)
			return &record.Error{Line: m.layout.NamesLine, Message: message}
		}
		m.addColumn(name)
	}
	return m.chooseColumns(m.layout.NamesLine, m.layout.First)
}

// eachRow goes through the input once. Bad rows are reported in the final pass.
func (m *importer) eachRow(ctx context.Context, final bool, visit func(*importRow) error) error {
	in, err := m.source.Open()
	if err != nil {
		return err
	}
	next := m.recordRows
	if m.layout != nil {
		next = m.csvRows
	}
	m.passedOver = 0
	for read, row := next(in), new(importRow); ctx.Err() == nil; row.index++ {
		fault, err := read(row)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if fault == "" {
			fault = m.identify(row)
		}
		switch {
		case fault == "":
			err = visit(row)
		case m.layout != nil && strings.HasPrefix(row.cell(0).text, "#"):
			m.passedOver++
		default:
			err = m.badRow(row.line, final, fault)
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (m *importer) badRow(line int64, final bool, fault string) error {
	if m.SkipBadRow == nil {
		return &record.Error{Line: line, Message: fault + " (--skip-bad-rows leaves such rows out)"}
	}
	if final {
		m.report.Skipped++
		m.SkipBadRow(m.locate(&record.Error{Line: line, Message: fault}))
	}
	return nil
}

// identify sets a row's device and time, or says what is wrong with them.
func (m *importer) identify(row *importRow) (fault string) {
	if m.device >= 0 {
		if row.device = row.cell(m.device).String(); row.device == "" {
			return "the device is empty; every row must name its device"
		}
		if len(row.device) > record.MaxName {
			return fmt.Sprintf("the device is longer than %d bytes, which is the limit; check --device-column", record.MaxName)
		}
	}
	if m.NoTime {
		return ""
	}
	when := row.cell(m.times[0]).String()
	for _, i := range m.times[1:] {
		part := row.cell(i).String()
		if part == "" {
			return fmt.Sprintf("%q is empty, so the time is incomplete", m.columns[i].given)
		}
		when += " " + part
	}
	if when != row.when || when == "" {
		stamp, err := timestamp.Scan(when)
		if err != nil {
			return err.Error()
		}
		row.when, row.stamp = when, stamp
	}
	return ""
}

// A rowReader fills in the next row. After a fault it can go on; after an error it cannot.
type rowReader func(*importRow) (fault string, err error)

func (m *importer) csvRows(in io.Reader) rowReader {
	reader := delimited.NewReader(in, m.layout.Separator)
	names := m.layout.Names
	needed := len(names)
	for needed > 0 && names[needed-1] == "" {
		needed--
	}
	return func(row *importRow) (string, error) {
		cells, err := reader.Next()
		for ; err == nil; cells, err = reader.Next() {
			if reader.Line > m.layout.LastHeader {
				// Joined files repeat their header.
				if !slices.ContainsFunc(m.layout.Headers, func(header []string) bool { return slices.Equal(header, cells) }) {
					break
				}
				m.passedOver++
			}
		}
		row.line = reader.Line
		row.cells = row.cells[:0]
		for len(cells) > len(names) && cells[len(cells)-1] == "" {
			cells = cells[:len(cells)-1]
		}
		for _, cell := range cells {
			row.cells = append(row.cells, importCell{text: cell})
		}
		if err == nil && (len(cells) < needed || len(cells) > len(names)) {
			return fmt.Sprintf("the header has %[2]d cells, but this row has %[1]d; "+
				"give one for each column, and quote any that holds %[3]q", len(cells), len(names), m.report.Separator), nil
		}
		return "", err
	}
}

func (m *importer) recordRows(in io.Reader) rowReader {
	next := record.NewJSON(in).Next
	lineProtocol := m.report.Format != "json"
	if lineProtocol {
		next = record.NewLineProtocol(in).Next
	}
	var previous record.Error
	return func(row *importRow) (string, error) {
		r, err := next()
		if err != nil {
			// A reader that cannot go on repeats its error.
			if fault := new(record.Error); errors.As(err, &fault) && lineProtocol && r != nil && *fault != previous {
				row.line = fault.Line
				previous = *fault
				return fault.Message, nil
			}
			return "", err
		}
		row.line = r.Line
		row.cells = row.cells[:0]
		first := m.fields == nil
		if first {
			m.fields = map[string]int{}
		}
		for _, field := range r.Fields {
			i, known := m.fields[field.Name]
			if !known {
				same := func(c *importColumn) bool { return sandbox.Fold(c.given) == sandbox.Fold(field.Name) }
				if i = slices.IndexFunc(m.columns, same); i < 0 || first {
					i = m.addColumn(field.Name)
				}
				m.fields[field.Name] = i
				if len(m.fields) > record.MaxFields {
					return "", &record.Error{Line: r.Line,
						Message: fmt.Sprintf("there are more than %d columns, which is the limit", record.MaxFields)}
				}
			}
			for len(row.cells) <= i {
				row.cells = append(row.cells, importCell{})
			}
			if row.cells[i] != (importCell{}) {
				return fmt.Sprintf("the field %.40q is given twice; keep one", field.Name), nil
			}
			if quoted, ok := field.Value.(string); ok && !lineProtocol {
				row.cells[i].text = strings.TrimSpace(quoted)
			} else {
				row.cells[i].typed = field.Value
			}
		}
		if first {
			sample := make([]string, len(row.cells))
			for i, cell := range row.cells {
				sample[i] = cell.String()
			}
			err = m.chooseColumns(r.Line, sample)
		}
		return "", err
	}
}
