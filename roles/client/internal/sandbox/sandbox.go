// Package sandbox runs an analyst's SQL where it can reach nothing but the rows
// that it is handed.
//
// The protection is by absence: the SQL runs on an in-memory connection that
// holds only the visible columns, and one device's rows at a time. A lexer and
// an authorizer keep it to one SELECT of stateless functions, and a guard
// bounds its memory and processor time.
package sandbox

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
	"time"

	"github.com/mattn/go-sqlite3"
)

// A Box runs one SQL statement for one device after another. It is not safe for concurrent use.
type Box struct {
	statement statement
	tables    []Table
	reads     []Table
	// session is nil after a failure, until the next Run builds a new one.
	session *session
}

// A session is one connection with its prepared statements.
type session struct {
	conn             *sqlite3.SQLiteConn
	authorizer       authorizer
	query            *sqlite3.SQLiteStmt
	deletes, inserts []*sqlite3.SQLiteStmt // one of each for a table that is read
	prepared         []*sqlite3.SQLiteStmt
	args             []driver.NamedValue
	result           [1]driver.Value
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
	b := &Box{statement: s, tables: tables}
	if err := b.build(); err != nil {
		return nil, err
	}
	return b, nil
}

// Reads returns the tables and columns that the SQL depends on. Run needs rows for these alone.
func (b *Box) Reads() []Table { return b.reads }

// Run replaces the sandbox's contents with rows, which match Reads, and runs the
// SQL for at most limit of processor time. It passes the first column of the
// first maxRows rows to yield. After an error those values must be discarded.
//
// The error can quote a reading: show it to the device's owner, and never log it.
func (b *Box) Run(ctx context.Context, rows []Rows, maxRows int, limit time.Duration, yield func(driver.Value)) error {
	if b.session == nil {
		if err := b.build(); err != nil {
			return err
		}
	}
	err := b.session.load(b.reads, rows)
	if err == nil {
		err = guarded(limit, func() error { return b.session.run(ctx, maxRows, yield) })
	}
	if err != nil {
		// A failure can leave rows or a half-ended transaction behind.
		b.Close()
	}
	return err
}

// Close frees the connection and the rows in it.
func (b *Box) Close() {
	if b.session == nil {
		return
	}
	for _, stmt := range b.session.prepared {
		_ = stmt.Close() // repeats the error of the statement's last run
	}
	if b.session.conn != nil {
		b.session.conn.Close()
	}
	b.session = nil
}

func (b *Box) build() error {
	s := new(session)
	b.session = s
	err := guarded(prepareTime, func() error {
		if err := s.connect(b.statement, b.tables); err != nil {
			return err
		}
		var err error
		if s.query, err = s.prepare(b.statement.text); err != nil {
			if s.authorizer.refusal != nil {
				return s.authorizer.refusal
			}
			return b.statement.explain(err)
		}
		if !s.query.Readonly() {
			return errors.New("the SQL writes; only SELECT is allowed")
		}
		b.reads = s.authorizer.reads(b.statement, b.tables)
		return s.prepareLoading(b.reads)
	})
	if err != nil {
		b.Close()
	}
	return err
}

func (s *session) connect(stmt statement, tables []Table) error {
	conn, err := new(sqlite3.SQLiteDriver).Open("file::memory:?_mutex=no&vfs=" + sealedVFS)
	if err != nil {
		return err
	}
	s.conn = conn.(*sqlite3.SQLiteConn)
	// One transaction that never ends saves a commit for each row.
	setup := "PRAGMA temp_store = MEMORY; PRAGMA journal_mode = OFF; BEGIN"
	s.authorizer.read = map[string]map[string]bool{}
	for _, table := range tables {
		if stmt.mentions(table.Name) {
			setup += ";" + table.createSQL()
			s.authorizer.read[Fold(table.Name)] = map[string]bool{}
		}
	}
	if _, err := s.conn.Exec(setup, nil); err != nil {
		return err
	}
	for id, limit := range sqliteLimits {
		s.conn.SetLimit(id, limit)
	}
	s.conn.RegisterAuthorizer(s.authorizer.authorize)
	return registerFunctions(s.conn, stmt)
}

func (s *session) prepare(sql string) (*sqlite3.SQLiteStmt, error) {
	prepared, err := s.conn.Prepare(sql)
	if err != nil {
		return nil, err
	}
	stmt := prepared.(*sqlite3.SQLiteStmt)
	s.prepared = append(s.prepared, stmt)
	return stmt, nil
}

func (s *session) prepareLoading(tables []Table) error {
	s.authorizer.trusted = true
	defer func() { s.authorizer.trusted = false }()
	for _, table := range tables {
		remove, err := s.prepare("DELETE FROM " + Quote(table.Name))
		if err != nil {
			return err
		}
		insert, err := s.prepare(table.insertSQL())
		if err != nil {
			return err
		}
		s.deletes, s.inserts = append(s.deletes, remove), append(s.inserts, insert)
	}
	return nil
}

// load empties every table that the SQL reads, which also restarts its rowids at 1, and fills it.
func (s *session) load(tables []Table, rows []Rows) error {
	s.authorizer.trusted = true
	defer func() { s.authorizer.trusted = false }()
	for i, table := range tables {
		if err := s.execute(s.deletes[i], nil); err != nil {
			return err
		}
		width := len(table.Columns)
		for row := range rows[i].Count {
			if err := s.execute(s.inserts[i], rows[i].Values[row*width:][:width]); err != nil {
				return err
			}
		}
	}
	return nil
}

// execute uses the driver's query path, which binds and steps in one call to C.
func (s *session) execute(stmt *sqlite3.SQLiteStmt, values []driver.Value) error {
	s.args = s.args[:0]
	for i, v := range values {
		s.args = append(s.args, driver.NamedValue{Ordinal: i + 1, Value: v})
	}
	rows, err := stmt.QueryContext(context.Background(), s.args)
	if err != nil {
		return err
	}
	return rows.Close()
}

func (s *session) run(ctx context.Context, maxRows int, yield func(driver.Value)) error {
	rows, err := s.query.QueryContext(ctx, nil)
	if err != nil {
		return err
	}
	for n := 0; n < maxRows && err == nil; n++ {
		if err = rows.Next(s.result[:]); err == nil {
			yield(s.result[0])
		}
	}
	if closeErr := rows.Close(); err == nil || errors.Is(err, io.EOF) {
		return closeErr
	}
	return err
}
