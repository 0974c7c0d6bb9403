package readings

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"time"

	"privapprox/protocol"
	"privapprox/roles/client/internal/number"
	"privapprox/roles/client/internal/record"
	"privapprox/roles/client/internal/table"
	"privapprox/roles/client/internal/text"
	"privapprox/roles/client/internal/timestamp"
)

// ImportOptions say how a file becomes a table. What is left out is found from the file.
type ImportOptions struct {
	// Name names the input in errors.
	Name string
	// Table defaults to "readings".
	Table string
	// DeviceColumn is the input's column of device IDs. It defaults to "device", if there is one.
	DeviceColumn string
	// TimeColumns hold a row's time, in parts if there are several.
	TimeColumns []string
	// NoTime is for a table of labels, whose rows have no time.
	NoTime bool
	// Timezone is that of times without an offset: an IANA name or "+01:00". The default is UTC.
	Timezone string
	// DateOrder is "dmy", "mdy" or "ymd".
	DateOrder string
	// Decimal is "point" or "comma".
	Decimal string
	// Encoding is a name such as "windows-1250".
	Encoding string
	// SkipBadRow, if set, is told of each bad row, which is then left out.
	// Otherwise the first one fails the import.
	SkipBadRow func(error)
	// Progress, if set, is called now and then.
	Progress func(ImportProgress)
}

// ImportProgress counts rows. All are checked before the first is stored.
type ImportProgress struct {
	Checked, Stored int64
	// Report is set in the last call of an import that succeeds.
	Report *ImportReport
}

// An ImportReport says what Import understood and stored.
type ImportReport struct {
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

// Import adds the rows of CSV, JSON or InfluxDB line protocol to a table of the
// SQLite file at dbPath, and creates either if need be. Rows that the table has
// are not added again. If it fails, it changes nothing.
//
// It reads the input more than once, since the last row may settle how the first
// is read. Long input that is not an *os.File goes to a temporary file for that.
func Import(ctx context.Context, in io.Reader, dbPath string, opts ImportOptions) (*ImportReport, error) {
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
	var m *importer
	for err = text.ErrRestart; errors.Is(err, text.ErrRestart); {
		m = &importer{importSettings: settings, source: source, device: -1, taken: map[string]bool{}}
		err = m.survey(ctx)
	}
	if err == nil {
		err = m.store(ctx, dbPath)
	}
	if fault := new(record.Error); errors.As(err, &fault) {
		return nil, m.locate(fault)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", opts.Name, err)
	}
	m.Progress(ImportProgress{m.checked, m.report.Rows, &m.report})
	return &m.report, nil
}

type importSettings struct {
	ImportOptions
	zone  *time.Location
	order timestamp.Order
	mark  number.Marks
}

func newImportSettings(opts ImportOptions) (s importSettings, err error) {
	if s.ImportOptions = opts; s.Progress == nil {
		s.Progress = func(ImportProgress) {}
	}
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
		if report.Rows++; report.Rows%progressRows == 0 {
			m.Progress(ImportProgress{Checked: m.checked, Stored: report.Rows})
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
