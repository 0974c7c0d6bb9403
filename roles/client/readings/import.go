package readings

// This is the only file of the package that imports the code that brings data in.

import (
	"context"
	"io"
	"time"

	"privapprox/roles/client/internal/intake/importer"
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
	// NoTime is for a table of labels, whose rows have no time. The table "labels" needs no telling.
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
type ImportReport importer.Report

// Import adds the rows of CSV, JSON or InfluxDB line protocol to a table of the
// SQLite file at dbPath, and creates either if need be. Rows that the table has
// are not added again. If it fails, it changes nothing. In the table "labels",
// a row without a time replaces those labels of its device that the input has.
//
// It reads the input more than once, since the last row may settle how the first
// is read. Long input that is not an *os.File goes to a temporary file for that.
func Import(ctx context.Context, in io.Reader, dbPath string, opts ImportOptions) (*ImportReport, error) {
	report, err := importer.Import(ctx, in, dbPath, importer.Options{
		Name: opts.Name, Table: opts.Table, DeviceColumn: opts.DeviceColumn,
		TimeColumns: opts.TimeColumns, NoTime: opts.NoTime, Timezone: opts.Timezone, DateOrder: opts.DateOrder,
		Decimal: opts.Decimal, Encoding: opts.Encoding, SkipBadRow: opts.SkipBadRow,
		Progress: func(p importer.Progress) {
			if opts.Progress != nil {
				opts.Progress(ImportProgress{p.Checked, p.Stored, (*ImportReport)(p.Report)})
			}
		},
	})
	return (*ImportReport)(report), err
}

// A Reading is one row of measurements.
type Reading struct {
	Time time.Time
	// Device is needed on a gateway alone.
	Device string
	// Numbers and Texts hold the values by column.
	Numbers map[string]float64
	Texts   map[string]string
}

// Append adds a reading to the table "readings" of the SQLite file at dbPath,
// beside a running client or without one. It makes the file, the table and any
// column that is new.
func Append(ctx context.Context, dbPath string, r Reading) error {
	return importer.Append(ctx, dbPath, importer.Reading(r))
}
