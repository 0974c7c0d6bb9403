package bench

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"privapprox/node"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/client/readings"
	"privapprox/testnet/internal/rig"
)

// newReadings writes one reading for each device and epoch, with the indexes
// that a gateway and a plain query by device would each want.
func newReadings(ctx context.Context, o Options, devices, epochs int) (db *sql.DB, path string, err error) {
	path = filepath.Join(o.Dir, "readings.db")
	if db, err = sql.Open("sqlite3", path); err != nil {
		return nil, "", err
	}
	_, err = db.ExecContext(ctx, `
		CREATE TABLE readings (time TEXT NOT NULL, device TEXT NOT NULL, kwh);
		WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < ?1 * ?2)
		INSERT INTO readings SELECT strftime('%Y-%m-%dT%H:%M:%fZ', ?3 + i / ?1 * 1800, 'unixepoch'),
			printf('meter-%d', i % ?1), i % ?1 % ?4 + 0.5 FROM n;
		CREATE INDEX by_time ON readings (time);
		CREATE INDEX by_device ON readings (device, time)`, devices, epochs, start.Unix(), o.Buckets)
	if err != nil {
		return nil, "", errors.Join(err, db.Close())
	}
	return db, path, nil
}

// fleet is a rig of gateways that is running the measures' query.
type fleet struct {
	*rig.Rig
	query *wire.QueryStatus
	next  query.Epoch
}

// startFleet starts three proxies without caps, and gateways that all read one file.
func startFleet(ctx context.Context, o Options, database string, gateways, devicesEach int,
	configure func(*node.Config)) (*fleet, error) {
	return startFleetWith(ctx, o, rig.Options{Prepare: func(*rig.Member) {}}, database, gateways, devicesEach, configure)
}

func startFleetWith(ctx context.Context, o Options, base rig.Options, database string, gateways, devicesEach int,
	configure func(*node.Config)) (*fleet, error) {
	options := base
	options.Dir = o.Dir
	options.Start = start.Add(-time.Minute)
	options.Shares = shares
	options.Prepare = func(m *rig.Member) {
		base.Prepare(m)
		m.Options.Configure = func(c *node.Config) {
			c.Proxy.MaxBandwidth, c.Proxy.MaxDisk = 1<<40, 1<<40
			configure(c)
		}
	}
	r, err := rig.New(options)
	if err != nil {
		return nil, err
	}
	f := &fleet{Rig: r}
	for i := 0; i < gateways && err == nil; i++ {
		_, err = r.JoinClient(database, devicesEach)
	}
	if err == nil {
		err = r.StartAll()
	}
	if err == nil {
		f.query, err = r.Submit(ctx, newQuery(o.Buckets))
	}
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	f.next = f.query.Plan.First
	return f, nil
}

// runEpoch times the next epoch up to a phase, finishes it, and checks that
// every device's answer was counted.
func (f *fleet) runEpoch(ctx context.Context, through rig.Phase, devices int) (took time.Duration, err error) {
	epoch := f.next
	f.next++
	if err := f.Clock.Jump(ctx, f.query.Query.End(epoch)); err != nil {
		return 0, err
	}
	began := time.Now()
	for phase := rig.Recorded; phase <= rig.Sealed; phase++ {
		if err := f.Reach(ctx, f.query, epoch, phase); err != nil {
			return 0, err
		}
		if phase == through {
			took = time.Since(began)
		}
	}
	var counted int64
	for window, err := range f.Analyst.History(ctx, f.query.Name, wire.History{From: f.query.Query.Start(epoch)}) {
		if err != nil {
			return 0, err
		}
		// Three half-widths are 5.9 standard deviations.
		if window.NoValue != nil && window.NoValue.Count < 3*window.NoValue.CountError {
			counted = window.Answers
		}
	}
	if through == rig.Sealed {
		took = time.Since(began) // up to the window in the analyst's hands
	}
	if counted != int64(devices) {
		return 0, fmt.Errorf("%d of %d devices' answers reached the window with a value", counted, devices)
	}
	return took, nil
}

// Client times a gateway's epoch, per device, from its start until the answers
// are in the outbox. The baseline asks SQLite for each device's sum.
func Client(ctx context.Context, o Options) (_ Timing, err error) {
	const devices = 1000
	turns := o.pick(15, 45)
	db, path, err := newReadings(ctx, o, devices, turns)
	if err != nil {
		return Timing{}, err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	sum, err := db.PrepareContext(ctx, `SELECT sum(kwh) FROM readings WHERE device = ? AND time >= ? AND time < ?`)
	if err != nil {
		return Timing{}, err
	}
	defer sum.Close()
	f, err := startFleet(ctx, o, path, 1, devices, func(*node.Config) {})
	if err != nil {
		return Timing{}, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()

	ids := make([]string, devices)
	for i := range ids {
		ids[i] = fmt.Sprint("meter-", i)
	}
	baseline := timed(func() (err error) {
		from := f.query.Query.Start(f.next).Format(readings.TimeLayout)
		until := f.query.Query.End(f.next).Format(readings.TimeLayout)
		var kwh float64
		for i := 0; i < devices && err == nil; i++ {
			err = sum.QueryRow(ids[i], from, until).Scan(&kwh)
		}
		return err
	})
	return alternate(ctx, turns, devices, func() (time.Duration, error) { return f.runEpoch(ctx, rig.Recorded, devices) }, baseline)
}
