// Package importer adds files of readings, and single ones, to a device's database.
package importer

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"privapprox/protocol"
	"privapprox/roles/client/internal/intake/number"
	"privapprox/roles/client/internal/intake/record"
	"privapprox/roles/client/internal/intake/table"
	"privapprox/roles/client/internal/intake/text"
	"privapprox/roles/client/internal/sandbox"
	"privapprox/roles/client/internal/timestamp"
)

// Options are readings.ImportOptions, where they are described.
type Options struct {
	Name, Table, DeviceColumn              string
	TimeColumns                            []string
	NoTime                                 bool
	Timezone, DateOrder, Decimal, Encoding string
	SkipBadRow                             func(error)
	Progress                               func(Progress)
}

// Progress is readings.ImportProgress.
type Progress struct {
	Checked, Stored int64
	Report          *Report
}

// A Report says what Import understood and stored.
type Report struct {
	Table string `json:"table"`
	// Rows counts the input's good rows. Of those, Repeated were in the table
	// already, and the rest were Added. Skipped counts the bad ones.
	Rows     int64 `json:"rows"`
	Added    int64 `json:"added"`
	Repeated int64 `json:"repeated"`
	Skipped  int64 `json:"skipped"`
	// Columns are named as in the table. Types has, by name, "time", "number",
	// "text", "mixed" or "empty".
	Columns []string          `json:"columns"`
	Types   map[string]string `json:"types"`
	// Format is "csv", "json" or "line-protocol".
	Format    string `json:"format"`
	Gzip      bool   `json:"gzip"`
	Encoding  string `json:"encoding"`
	Separator string `json:"separator,omitempty"`
	Decimal   string `json:"decimal"`
	// TimeColumns and DeviceColumn are named as in the input.
	TimeColumns  []string `json:"time_columns,omitempty"`
	DeviceColumn string   `json:"device_column,omitempty"`
	// Timezone is empty if every time has its own offset.
	Timezone  string `json:"timezone,omitempty"`
	DateOrder string `json:"date_order,omitempty"`
	// First and Last are the earliest and the latest time.
	First time.Time `json:"first,omitzero"`
	Last  time.Time `json:"last,omitzero"`
	// Notes are sentences on what was assumed, renamed or passed over.
	Notes []string `json:"notes,omitempty"`
}

// Import is readings.Import.
func Import(ctx context.Context, in io.Reader, dbPath string, opts Options) (*Report, error) {
	opts.Name = cmp.Or(opts.Name, "input")
	settings, err := newImportSettings(opts)
	if err != nil {
		return nil, err
	}
	source, err := text.New(in, opts.Encoding)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", opts.Name, err)
	}
	defer source.Close()
	m, err := surveyTable(ctx, settings, source)
	if err == nil {
		err = m.store(ctx, dbPath)
	}
	if fault := new(record.Error); errors.As(err, &fault) {
		return nil, m.locate(fault)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", opts.Name, err)
	}
	m.Progress(Progress{m.checked, m.report.Rows, &m.report})
	return &m.report, nil
}

// surveyTable takes labels to have no time, unless an option or a column's name says that they have.
func surveyTable(ctx context.Context, settings importSettings, source *text.Source) (*importer, error) {
	if sandbox.Fold(settings.Table) != table.Labels || settings.NoTime || len(settings.TimeColumns) > 0 {
		return surveyInput(ctx, settings, source)
	}
	timeless := settings
	timeless.NoTime = true
	m, err := surveyInput(ctx, timeless, source)
	if slices.ContainsFunc(timeNames, func(name string) bool { return m.find(name) >= 0 }) {
		return surveyInput(ctx, settings, source)
	}
	if err == nil && m.device < 0 {
		err = protocol.Invalidf("labels need a column that names each row's device; give --device-column, " +
			"or put a lone device's labels under [client.labels] in its config.toml")
	}
	return m, err
}

func surveyInput(ctx context.Context, settings importSettings, source *text.Source) (m *importer, err error) {
	for err = text.ErrRestart; errors.Is(err, text.ErrRestart); {
		m = &importer{importSettings: settings, source: source, device: -1, taken: map[string]bool{}}
		err = m.survey(ctx)
	}
	return m, err
}

type importSettings struct {
	Options
	zone  *time.Location
	order timestamp.Order
	mark  number.Marks
}

func newImportSettings(opts Options) (s importSettings, err error) {
	s.Options = opts
	s.order = map[string]timestamp.Order{"dmy": timestamp.DMY, "mdy": timestamp.MDY, "ymd": timestamp.YMD}[opts.DateOrder]
	if s.order == 0 && opts.DateOrder != "" {
		return s, protocol.Invalidf("unknown --date-order %q; use dmy, mdy or ymd", opts.DateOrder)
	}
	s.mark = map[string]number.Marks{"point": number.Point, ".": number.Point, "comma": number.Comma, ",": number.Comma}[opts.Decimal]
	if s.mark == 0 && opts.Decimal != "" {
		return s, protocol.Invalidf("unknown --decimal %q; use point or comma", opts.Decimal)
	}
	if s.zone, err = timestamp.Zone(cmp.Or(opts.Timezone, "UTC")); err != nil {
		return s, protocol.Invalidf("--timezone: %w", err)
	}
	return s, nil
}

func (m *importer) locate(fault *record.Error) error {
	return protocol.Invalidf("%s:%d: %s", m.Name, fault.Line, fault.Message)
}

func (m *importer) store(ctx context.Context, dbPath string) error {
	db, err := table.Open(ctx, dbPath)
	if err != nil {
		return err
	}
	defer db.Close()
	report := &m.report
	writer, err := db.Begin(report.Table, table.Shape{Time: !m.NoTime, Device: m.device >= 0})
	if err != nil {
		return err
	}
	defer writer.Rollback()
	for _, c := range m.stored {
		if _, err := writer.Column(c.name); err != nil {
			return err
		}
	}
	values := make([]driver.Value, len(m.stored))
	err = m.eachRow(ctx, true, func(row *importRow) error {
		at, late, err := row.stamp.In(m.order, m.zone)
		if err != nil && !m.NoTime {
			return m.badRow(row.line, true, fmt.Sprintf("%.40q %v", row.when, err))
		}
		if !at.Equal(late) && m.later[row.index] {
			at = late
		}
		at = at.Truncate(time.Millisecond)
		for i, c := range m.stored {
			values[i] = c.value(row.cell(c.position))
		}
		if report.Rows == 0 || at.Before(report.First) {
			report.First = at
		}
		if report.Rows == 0 || at.After(report.Last) {
			report.Last = at
		}
		report.Rows++
		if report.Rows%progressRows == 0 {
			m.Progress(Progress{Checked: m.checked, Stored: report.Rows})
		}
		return writer.Add(at, row.device, values)
	})
	if err != nil {
		return err
	}
	if report.Rows == 0 && report.Skipped > 0 {
		return protocol.Invalidf("every row is bad; check --time-column and --date-order")
	}
	result, err := writer.Commit(true)
	report.Added, report.Repeated = result.Added, result.Repeated
	return err
}
