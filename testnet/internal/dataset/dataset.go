// Package dataset prepares a fleet's readings for a replay, and computes the
// true results from them, outside the network.
package dataset

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/roles/client/readings"
)

// Options say where the readings come from.
type Options struct {
	// File is the readings. Without one they are synthetic.
	File string
	// Import says how to read File, and LabelsFile too.
	Import     readings.ImportOptions
	LabelsFile string
	// Devices keeps that many, and Epochs replays that many; 0 is the default.
	Devices, Epochs int
}

// Dataset is a whole fleet's readings in one SQLite file.
type Dataset struct {
	Source  readings.Source
	Devices []string
	// First and Until bound the epochs to replay; Until is not one of them.
	First, Until query.Epoch
	Synthetic    bool

	query    *query.Query
	strata   []int    // by device
	extracts []string // the files that Extract wrote
	// unchecked is set for a query that was never checked against the data.
	unchecked bool
}

// everything lets the SQL see all that there is.
var everything = readings.Scope{Tables: []string{"*"}}

// Load reads the data into a folder, and checks the query against it.
func Load(ctx context.Context, dir string, q *query.Query, o Options) (*Dataset, error) {
	if err := readings.CheckQuery(q); err != nil {
		return nil, err
	}
	d := &Dataset{Source: readings.Source{Path: filepath.Join(dir, "fleet.db"), Gateway: true}, query: q, Synthetic: o.File == ""}
	load := d.loadFile
	if d.Synthetic {
		load = d.synthesize
	}
	if err := load(ctx, o); err != nil {
		return nil, err
	}
	if o.Epochs > 0 {
		d.Until = d.First + query.Epoch(o.Epochs)
	}
	if q.Duration > 0 {
		d.Until = min(d.Until, d.First+query.Epoch((q.Duration+q.Every-1)/q.Every))
	}
	if o.LabelsFile != "" {
		labels := readings.ImportOptions{Table: "labels", DeviceColumn: o.Import.DeviceColumn, Encoding: o.Import.Encoding, NoTime: true}
		if _, err := d.importFile(ctx, o.LabelsFile, labels); err != nil {
			return nil, err
		}
	}
	if err := d.Source.Check(ctx, q, everything); err != nil {
		return nil, err
	}
	return d, errors.Join(d.chooseDevices(ctx, o), d.stratify(ctx), d.checkGroups(ctx))
}

// checkGroups refuses a label that no device has, which would put them all in the last group.
func (d *Dataset) checkGroups(ctx context.Context) error {
	label, err := readings.GroupLabel(d.query)
	if label == "" {
		return err
	}
	labels, err := d.Source.Labels(ctx, label)
	if err == nil && len(labels) == 0 {
		return protocol.Invalidf("the query has groups by %q, but no device has that label and the SQL selects no such column; "+
			"give --labels FILE, with the device column and a column %[1]q, or select it after the value", label)
	}
	return err
}

func (d *Dataset) loadFile(ctx context.Context, o Options) error {
	if o.Import.DeviceColumn == "" {
		o.Import.DeviceColumn = "device"
	}
	report, err := d.importFile(ctx, o.File, o.Import)
	if err != nil {
		return err
	}
	if report.Rows == 0 {
		return protocol.Invalidf("%s has no rows to replay", o.File)
	}
	d.First, d.Until = d.query.EpochAt(report.First), d.query.EpochAt(report.Last)+1
	return nil
}

func (d *Dataset) importFile(ctx context.Context, path string, options readings.ImportOptions) (*readings.ImportReport, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, protocol.Invalidf("%w", err)
	}
	defer file.Close()
	options.Name = path
	return readings.Import(ctx, file, d.Source.Path, options)
}

func (d *Dataset) chooseDevices(ctx context.Context, o Options) (err error) {
	if d.Devices, err = d.Source.Devices(ctx, everything.Tables, time.Time{}); err != nil {
		return err
	}
	if o.Devices > len(d.Devices) {
		return protocol.Invalidf("%s has %d devices, fewer than the %d asked for; lower --devices, or leave it out",
			o.File, len(d.Devices), o.Devices)
	}
	if o.Devices > 0 {
		d.Devices = d.Devices[:o.Devices]
	}
	return nil
}

func (d *Dataset) stratify(ctx context.Context) error {
	d.strata = make([]int, len(d.Devices))
	if d.query.Strata == nil {
		return nil
	}
	labels, err := d.Source.Labels(ctx, d.query.Strata.By)
	if err != nil {
		return err
	}
	if len(labels) == 0 && !d.unchecked {
		return protocol.Invalidf("the query has strata by %q, but no device has that label; give --labels FILE, "+
			"with the device column and a column %[1]q", d.query.Strata.By)
	}
	for i, device := range d.Devices {
		d.strata[i] = d.query.Stratum(labels[device])
	}
	return nil
}

// For returns the same readings and devices under another query. As on a
// device, SQL that cannot run gives "no value", and a missing label the last stratum.
func (d *Dataset) For(ctx context.Context, q *query.Query) (*Dataset, error) {
	other := &Dataset{Source: d.Source, Devices: d.Devices, Synthetic: d.Synthetic, query: q, unchecked: true}
	return other, other.stratify(ctx)
}

// Stratum returns the stratum of a device, given by index.
func (d *Dataset) Stratum(device int) int { return d.strata[device] }

// Extract writes some devices' rows and labels to a new file, for their client.
func (d *Dataset) Extract(ctx context.Context, path string, devices []string) (err error) {
	d.extracts = append(d.extracts, path)
	db, err := sql.Open("sqlite3", ":memory:")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	db.SetMaxOpenConns(1) // the attachments belong to one connection
	exec := func(statement string, args ...any) {
		if err == nil {
			_, err = db.ExecContext(ctx, statement, args...)
		}
	}
	exec(`ATTACH ? AS fleet; ATTACH ? AS part; PRAGMA part.synchronous = OFF; BEGIN;
		CREATE TABLE chosen (device TEXT PRIMARY KEY)`, d.Source.Path, path)
	for _, device := range devices {
		exec(`INSERT INTO chosen VALUES (?)`, device)
	}
	for _, table := range []string{"readings", "labels"} {
		var exists bool
		if err == nil {
			err = db.QueryRowContext(ctx, `SELECT count(*) FROM fleet.sqlite_schema WHERE name = ?`, table).Scan(&exists)
		}
		if exists {
			exec(fmt.Sprintf(`CREATE TABLE part.%s AS SELECT * FROM fleet.%[1]s WHERE device IN chosen ORDER BY rowid`, table))
		}
	}
	exec(`CREATE INDEX part.readings_by_time ON readings (time); COMMIT`)
	return err
}
