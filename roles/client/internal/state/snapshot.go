package state

import (
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/scheme"
	"privapprox/roles/internal/sqlitefile"
)

// Snapshot is the roster and the ledgers as last stored. A running client
// has run a little longer since, so charges can only look younger than they are.
type Snapshot struct {
	Roster []Device
	// The embedded Account is in local ε, and Summed in ρ.
	Account
	Summed Account
	// Forgot is set if the totals may lack charges that format version 1 deleted.
	Forgot bool
}

// Account is the ledger of one unit.
type Account struct {
	// Charges are those that still count, oldest first.
	Charges []StoredCharge
	// Queries sums the charges that are kept, by query, latest last.
	Queries []QueryTotal
	// Totals are by device ID, and "" for a lone device without one.
	Totals map[string]Total
}

// StoredCharge is a charge that still counts.
type StoredCharge struct {
	Query  []byte
	Amount int64
	// Left is the running time until it ages out.
	Left   time.Duration
	bitmap []byte
}

// Slots returns the slots charged, in ascending order.
func (c StoredCharge) Slots() []uint32 { return unpackSlots(c.bitmap) }

// QueryTotal sums one query's charges.
type QueryTotal struct {
	Query           []byte
	Name, Analyst   string
	Epochs, Answers int64
	First, Last     time.Time // epochs' starts
}

// Read takes a snapshot without writing, beside a running client or without one.
func Read(dir string) (*Snapshot, error) {
	path, err := filepath.Abs(filepath.Join(dir, fileName))
	if err != nil {
		return nil, err
	}
	dsn := url.URL{Scheme: "file", Path: path, RawQuery: "mode=ro&_busy_timeout=10000"}
	// With no log, the file is complete; SQLite would make one even to read.
	if _, err := os.Stat(path + "-wal"); errors.Is(err, fs.ErrNotExist) {
		dsn.RawQuery += "&immutable=1"
	}
	db, err := sql.Open("sqlite3", dsn.String())
	if err != nil {
		return nil, err
	}
	defer db.Close()
	db.SetMaxOpenConns(1) // so that one transaction spans every read
	s := new(Snapshot)
	if err := s.read(db); err != nil {
		return nil, unreadable(fmt.Errorf("%s: %w", path, err))
	}
	return s, nil
}

func (s *Snapshot) read(db *sql.DB) (err error) {
	if _, err := db.Exec(`BEGIN`); err != nil {
		return err
	}
	var version int
	if err := db.QueryRow(`PRAGMA user_version`).Scan(&version); err != nil {
		return err
	}
	if err := protocol.CheckVersion("the file", version, len(format.Migrations)); err != nil {
		return err
	}
	if s.Roster, err = readRoster(db); err != nil {
		return err
	}
	if err := s.readForgot(db, version); err != nil {
		return err
	}
	return errors.Join(s.Account.read(db, scheme.LocalEpsilon, s.Roster), s.Summed.read(db, scheme.Rho, s.Roster))
}

func (a *Account) read(db *sql.DB, unit scheme.Unit, roster []Device) (err error) {
	if a.Totals, err = readTotals(db, unit, roster); err != nil {
		return err
	}
	err = sqlitefile.Each(db, func(row *sql.Rows) error {
		var c StoredCharge
		err := row.Scan(&c.Query, &c.Amount, &c.Left, &c.bitmap)
		a.Charges = append(a.Charges, c)
		return err
	}, `SELECT query, micro_epsilon, charges.running + ?1 - client.running, slots FROM charges, client
		WHERE unit = ?2 AND charges.running > client.running - ?1 ORDER BY charges.running`, Day, unit)
	if err != nil {
		return err
	}
	return sqlitefile.Each(db, func(row *sql.Rows) error {
		var q QueryTotal
		var first, last int64
		err := row.Scan(&q.Query, &q.Name, &q.Analyst, &q.Epochs, &q.Answers, &first, &last)
		q.First, q.Last = time.UnixMilli(first).UTC(), time.UnixMilli(last).UTC()
		a.Queries = append(a.Queries, q)
		return err
	}, `SELECT query, name, analyst, count(*), sum(answers), min(epoch_start), max(epoch_start) FROM charges
		WHERE unit = ? GROUP BY query ORDER BY max(running)`, unit)
}

// readForgot also makes a file of version 1 read as its upgrade would leave it.
func (s *Snapshot) readForgot(db *sql.DB, version int) error {
	forgot := "forgot"
	if version == 1 {
		forgot = version1Forgot
		const charges = `CREATE TEMP VIEW charges AS SELECT *, 'epsilon' AS unit FROM main.charges;`
		if _, err := db.Exec(charges + `CREATE TEMP VIEW totals AS ` + totalsOfVersion1); err != nil {
			return err
		}
	}
	return db.QueryRow(`SELECT ` + forgot + ` FROM client`).Scan(&s.Forgot)
}

// Spent returns each slot's amount in the last day. Slots never charged are absent.
func (a *Account) Spent() map[uint32]int64 {
	spent := make(map[uint32]int64)
	for _, charge := range a.Charges {
		for _, slot := range charge.Slots() {
			spent[slot] += charge.Amount
		}
	}
	return spent
}
