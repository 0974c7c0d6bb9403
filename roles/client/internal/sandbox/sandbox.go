// Package sandbox runs an analyst's SQL where it can reach nothing but the rows
// that it is handed.
//
// The protection is by absence: the SQL runs on an in-memory connection that
// holds only the visible columns, and one device's rows at a time. A lexer and
// an authorizer keep it to one SELECT of stateless functions, and a guard
// bounds its steps, memory and processor time.
package sandbox

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
	"slices"

	"github.com/mattn/go-sqlite3"
)

// A Box runs one SQL statement for one device after another. It is not safe for concurrent use.
type Box struct {
	statement  statement
	reads      []Table
	authorizer authorizer
	patterns   patternCache

	conn         *sqlite3.SQLiteConn
	originals    *sqlite3.SQLiteConn // nil unless a function is metered
	query        *sqlite3.SQLiteStmt
	instructions int // of query's program, weighted
	// Each device's rows are committed, so that a failed run has nothing to roll back.
	begin, commit    *sqlite3.SQLiteStmt
	deletes, inserts []*sqlite3.SQLiteStmt // one of each for a table that is read
	prepared         []*sqlite3.SQLiteStmt
	values           []driver.Value

	// extraName is the result column that Keep asked for, and extra its value in the last run's first row.
	extraName string
	extra     driver.Value
}

// Open prepares sql against empty tables. Its errors hold no readings, and one
// about a name that is not there is a *MissingError.
func Open(sql string, tables []Table) (*Box, error) {
	s, err := lex(sql)
	if err != nil {
		return nil, err
	}
	return open(s, tables)
}

func open(s statement, tables []Table) (*Box, error) {
	b := &Box{statement: s}
	if err := guarded(Allowance{Time: prepareTime}, func() error { return b.build(tables) }); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

// Reads returns the tables and columns that the SQL depends on. Run needs rows for these alone.
func (b *Box) Reads() []Table { return b.reads }

// Takes reports whether the SQL reads a column other than by USING or NATURAL.
func (b *Box) Takes(table, column string) bool { return b.authorizer.read[Fold(table)][Fold(column)] }

// Keep has each Run note the first row's value in the result column of this name, for Kept.
func (b *Box) Keep(column string) { b.extraName = Fold(column) }

// Kept is nil if the last Run, which must not have failed, had no row or no such column.
func (b *Box) Kept() driver.Value { return b.extra }

// Run replaces the sandbox's contents with rows, which match Reads, and runs the
// SQL within an allowance. It passes the first column of the first maxRows rows
// to yield. After an error those values must be discarded.
//
// The error can quote a reading: show it to the device's owner, and never log it.
func (b *Box) Run(rows []Rows, maxRows int, a Allowance, yield func(driver.Value)) error {
	length := MaxRowBytes
	if a.Steps > 0 {
		length = shortestLength
		for _, r := range rows {
			a.Steps -= r.Steps()
		}
		if a.Steps <= 0 {
			return ErrSteps
		}
	}
	longest, err := b.load(rows)
	if err != nil {
		return err
	}
	for length < longest {
		length *= lengthFactor
	}
	b.patterns.paid = false
	return guarded(a, func() error {
		err := b.run(maxRows, length)
		for tooLong(err) && length < MaxRowBytes {
			length *= lengthFactor
			err = b.run(maxRows, length)
		}
		for _, value := range b.values {
			yield(value)
		}
		return err
	})
}

func tooLong(err error) bool {
	var fromSQLite sqlite3.Error
	return errors.As(err, &fromSQLite) && fromSQLite.Code == sqlite3.ErrTooBig
}

// run fills b.values, while no text, blob or row may be longer than length.
func (b *Box) run(maxRows, length int) error {
	b.values = b.values[:0]
	b.extra = nil
	b.setLength(length)
	if err := begin(b.query, b.instructions, stepPrice(length)); err != nil {
		return err
	}
	rows, err := b.query.QueryContext(context.Background(), nil)
	if err != nil {
		return err
	}
	kept := -1
	if b.extraName != "" {
		kept = slices.IndexFunc(rows.Columns(), func(name string) bool { return Fold(name) == b.extraName })
	}
	row := make([]driver.Value, max(kept+1, 1))
	for len(b.values) < maxRows && err == nil {
		if err = rows.Next(row); err == nil {
			if kept >= 0 && len(b.values) == 0 {
				b.extra = row[kept]
			}
			b.values = append(b.values, row[0])
			err = charge(callSteps)
		}
	}
	closeErr := rows.Close()
	if err == nil || errors.Is(err, io.EOF) {
		return closeErr
	}
	return err
}

func (b *Box) setLength(length int) {
	b.conn.SetLimit(sqlite3.SQLITE_LIMIT_LENGTH, length)
	if b.originals != nil {
		b.originals.SetLimit(sqlite3.SQLITE_LIMIT_LENGTH, length)
	}
}

// load empties every table that the SQL reads, which also restarts its rowids at
// 1, and fills it. It returns the length of the longest text or blob.
func (b *Box) load(rows []Rows) (longest int, err error) {
	b.authorizer.trusted = true
	defer func() { b.authorizer.trusted = false }()
	b.setLength(MaxRowBytes)
	if _, err := once.insert(b.begin); err != nil {
		return 0, err
	}
	for i := 0; i < len(b.reads) && err == nil; i++ {
		var length int
		if _, err = once.insert(b.deletes[i]); err == nil {
			length, err = rows[i].insert(b.inserts[i])
		}
		longest = max(longest, length)
	}
	_, commitErr := once.insert(b.commit)
	return longest, errors.Join(err, commitErr)
}

// Close frees the connection and the rows in it.
func (b *Box) Close() {
	for _, stmt := range b.prepared {
		_ = stmt.Close() // repeats the error of the statement's last run
	}
	for _, conn := range []*sqlite3.SQLiteConn{b.conn, b.originals} {
		if conn != nil {
			conn.Close()
		}
	}
}

func (b *Box) build(tables []Table) (err error) {
	if b.conn, err = connect(); err != nil {
		return err
	}
	if err := b.create(tables); err != nil {
		return err
	}
	if b.query, err = b.prepare(b.conn, b.statement.text); err != nil {
		if b.authorizer.refusal != nil {
			return b.authorizer.refusal
		}
		return b.statement.explain(err)
	}
	if !b.query.Readonly() {
		return errors.New("the SQL writes; only SELECT is allowed")
	}
	b.reads = b.authorizer.reads(b.statement, tables)
	if b.instructions, err = b.countInstructions(); err != nil {
		return err
	}
	return b.prepareLoading()
}

// connect opens a sandbox's connection, if it is called under guarded.
func connect() (*sqlite3.SQLiteConn, error) {
	conn, err := new(sqlite3.SQLiteDriver).Open("file::memory:?_mutex=no&vfs=" + sealedVFS)
	if err != nil {
		return nil, err
	}
	return conn.(*sqlite3.SQLiteConn), nil
}

func limit(conn *sqlite3.SQLiteConn) {
	for id, limit := range sqliteLimits {
		conn.SetLimit(id, limit)
	}
}

// create makes the tables and functions that the statement names, and locks the connection down.
func (b *Box) create(tables []Table) error {
	setup := "PRAGMA temp_store = MEMORY; PRAGMA journal_mode = OFF"
	b.authorizer.read = map[string]map[string]bool{}
	for _, table := range tables {
		if b.statement.mentions(table.Name) {
			setup += ";" + table.createSQL()
			b.authorizer.read[Fold(table.Name)] = map[string]bool{}
		}
	}
	if _, err := b.conn.Exec(setup, nil); err != nil {
		return err
	}
	limit(b.conn)
	b.conn.RegisterAuthorizer(b.authorizer.authorize)
	return b.registerFunctions()
}

func (b *Box) prepare(conn *sqlite3.SQLiteConn, sql string) (*sqlite3.SQLiteStmt, error) {
	prepared, err := conn.Prepare(sql)
	if err != nil {
		return nil, err
	}
	stmt := prepared.(*sqlite3.SQLiteStmt)
	b.prepared = append(b.prepared, stmt)
	return stmt, nil
}

func (b *Box) prepareLoading() (err error) {
	b.authorizer.trusted = true
	defer func() { b.authorizer.trusted = false }()
	prepare := func(sql string) (stmt *sqlite3.SQLiteStmt) {
		if err == nil {
			stmt, err = b.prepare(b.conn, sql)
		}
		return stmt
	}
	b.begin, b.commit = prepare("BEGIN"), prepare("COMMIT")
	for _, table := range b.reads {
		b.deletes = append(b.deletes, prepare("DELETE FROM "+Quote(table.Name)))
		b.inserts = append(b.inserts, prepare(table.insertSQL()))
	}
	return err
}

// countInstructions returns the steps of one pass through the query's program.
func (b *Box) countInstructions() (int, error) {
	listing, err := b.conn.Query("EXPLAIN "+b.statement.text, nil)
	if err != nil {
		return 0, err
	}
	defer listing.Close()
	var row [6]driver.Value // address, opcode, and four operands
	for n := 0; ; n += instructionSteps(row[1], row[5]) {
		if err := listing.Next(row[:]); errors.Is(err, io.EOF) {
			return n, nil
		} else if err != nil {
			return 0, err
		}
	}
}
