package sandbox

import (
	"errors"
	"fmt"

	"github.com/mattn/go-sqlite3"
)

// sqliteRecursive is SQLITE_RECURSIVE, which the driver does not export.
const sqliteRecursive = 33

// An authorizer is asked by SQLite about each thing that a statement would do,
// while the statement is compiled.
type authorizer struct {
	// trusted is set while the sandbox runs statements of its own.
	trusted bool
	// read holds the folded names of the tables, then of the columns, that the SQL reads.
	read map[string]map[string]bool
	// refusal explains a denial better than SQLite does.
	refusal error
}

func (a *authorizer) authorize(action int, first, second, _ string) int {
	if a.trusted {
		return sqlite3.SQLITE_OK
	}
	switch action {
	case sqlite3.SQLITE_SELECT, sqliteRecursive:
		return sqlite3.SQLITE_OK
	case sqlite3.SQLITE_READ:
		table := Fold(first)
		if columns, ok := a.read[table]; ok {
			columns[Fold(second)] = true
			return sqlite3.SQLITE_OK
		}
		// SQLite reports a WITH table from which no column is taken as a read of "".
		if second == "" && !builtIn(table) {
			return sqlite3.SQLITE_OK
		}
		a.refusal = fmt.Errorf("the SQL reads %q, which is not a table of readings", first)
	case sqlite3.SQLITE_FUNCTION:
		if allowedFunction(Fold(second)) {
			return sqlite3.SQLITE_OK
		}
		a.refusal = fmt.Errorf("the SQL calls %s(), which is not allowed; docs/sql.md lists the functions that are", second)
	default:
		a.refusal = errors.New("the SQL does more than read; only SELECT is allowed")
	}
	return sqlite3.SQLITE_DENY
}

// reads returns the part of tables that the prepared statement s depends on.
func (a *authorizer) reads(s statement, tables []Table) []Table {
	// SQLite does not report the columns that these joins compare.
	unreported := s.mentions("natural") || s.mentions("using")
	var used []Table
	for _, table := range tables {
		read := a.read[Fold(table.Name)]
		if unreported && s.mentions(table.Name) {
			used = append(used, table)
		} else if len(read) > 0 {
			part := Table{Name: table.Name}
			for _, column := range table.Columns {
				if read[Fold(column.Name)] {
					part.Columns = append(part.Columns, column)
				}
			}
			used = append(used, part)
		}
	}
	return used
}
