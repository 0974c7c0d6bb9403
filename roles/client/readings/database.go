package readings

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"slices"

	"github.com/mattn/go-sqlite3"

	"privapprox/roles/client/internal/sandbox"
)

// A database is a connection to a file of readings. An analyst's SQL never runs on it.
type database struct {
	conn   *sqlite3.SQLiteConn
	tables []sandbox.Table   // with all their columns
	mapped map[string]mapped // by table
	// partial lets a mapping name a table, or a column of numbers, that is not there yet.
	partial bool
	// lacks names something that a summed query reads as empty or NULL.
	lacks error
}

// connect opens path with the given URI parameters, and reads its schema.
func connect(ctx context.Context, path, parameters string) (*database, error) {
	absolute, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	uri := url.URL{Scheme: "file", Path: filepath.ToSlash(absolute), RawQuery: parameters + "&_busy_timeout=5000"}
	conn, err := new(sqlite3.SQLiteDriver).Open(uri.String())
	if err != nil {
		return nil, fmt.Errorf("open the readings in %s: %w", path, err)
	}
	db := &database{conn: conn.(*sqlite3.SQLiteConn)}
	// Views and virtual tables have no root page.
	const columns = `SELECT t.name, c.name, c.type FROM sqlite_schema t, pragma_table_info(t.name) c
		WHERE t.type = 'table' AND t.rootpage > 0 ORDER BY t.name, c.cid`
	err = db.each(ctx, columns, nil, func(row []driver.Value) error {
		if name := asText(row[0]); len(db.tables) == 0 || db.tables[len(db.tables)-1].Name != name {
			db.tables = append(db.tables, sandbox.Table{Name: name})
		}
		last := &db.tables[len(db.tables)-1]
		last.Columns = append(last.Columns, sandbox.Column{Name: asText(row[1]), Type: asText(row[2])})
		return nil
	})
	if err != nil {
		db.close()
		return nil, fmt.Errorf("list the tables of %s: %w", path, err)
	}
	return db, nil
}

// open connects read-only. If the file is not there, the error matches fs.ErrNotExist.
func (s Source) open(ctx context.Context) (*database, error) { return s.openPartial(ctx, false) }

func (s Source) openPartial(ctx context.Context, partial bool) (*database, error) {
	if _, err := os.Stat(s.Path); err != nil {
		return nil, fmt.Errorf("open the readings: %w", err)
	}
	db, err := connect(ctx, s.Path, "mode=ro")
	if err != nil || len(s.Tables) == 0 {
		return db, err
	}
	db.partial = partial
	if err := db.applyMappings(ctx, s.Tables); err != nil {
		db.close()
		return nil, err
	}
	return db, nil
}

func (db *database) close() {
	if db.conn != nil {
		db.conn.Close()
	}
}

func (db *database) prepare(sql string) (*sqlite3.SQLiteStmt, error) {
	stmt, err := db.conn.Prepare(sql)
	if err != nil {
		return nil, err
	}
	return stmt.(*sqlite3.SQLiteStmt), nil
}

// table returns a Table without columns if there is none of that name.
func (db *database) table(name string) sandbox.Table {
	for _, table := range db.tables {
		if sandbox.Fold(table.Name) == sandbox.Fold(name) {
			return table
		}
	}
	return sandbox.Table{}
}

// each calls visit with every row of sql, in a slice that it reuses.
func (db *database) each(ctx context.Context, sql string, args []driver.Value, visit func([]driver.Value) error) error {
	named := make([]driver.NamedValue, len(args))
	for i, arg := range args {
		named[i] = driver.NamedValue{Ordinal: i + 1, Value: arg}
	}
	rows, err := db.conn.QueryContext(ctx, sql, named)
	if err != nil {
		return err
	}
	defer rows.Close()
	row := make([]driver.Value, len(rows.Columns()))
	for {
		if err := rows.Next(row); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := visit(row); err != nil {
			return err
		}
	}
}

func hasColumn(table sandbox.Table, name string) bool {
	return slices.ContainsFunc(table.Columns, func(c sandbox.Column) bool { return sandbox.Fold(c.Name) == sandbox.Fold(name) })
}

func columnNames(table sandbox.Table) []string {
	names := make([]string, len(table.Columns))
	for i, column := range table.Columns {
		names[i] = column.Name
	}
	return names
}

func asText(v driver.Value) string {
	text, _ := v.(string)
	return text
}
