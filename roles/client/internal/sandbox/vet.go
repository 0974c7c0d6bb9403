package sandbox

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"

	"github.com/mattn/go-sqlite3"
)

// A MissingError reports a table or column that the SQL names and the sandbox does not hold.
type MissingError struct {
	Name    string // without its qualifier
	IsTable bool
	message string
}

func (e *MissingError) Error() string { return e.message }

// explain turns SQLite's message about a missing name into a *MissingError.
func (s statement) explain(err error) error {
	message := err.Error()
	written, isTable := strings.CutPrefix(message, "no such table: ")
	written = strings.TrimPrefix(written, "no such column: ")
	written = strings.TrimPrefix(written, "cannot join using column ")
	if written == message {
		return err
	}
	written = strings.TrimSuffix(written, " - column not present in both tables")
	// A name can contain a dot, so only the lexer knows where the qualifier ends.
	missing := &MissingError{IsTable: isTable, message: message}
	for _, name := range s.names {
		if len(name) > len(missing.Name) && (written == name || strings.HasSuffix(written, "."+name)) {
			missing.Name = name
		}
	}
	if missing.Name == "" {
		return err
	}
	return missing
}

// Rules say which names the SQL may use.
type Rules struct {
	Table  func(table string) bool
	Column func(table, column string) bool
}

// A ForbiddenError reports a table or column that the Rules do not allow.
type ForbiddenError struct {
	Name    string
	IsTable bool
}

func (e *ForbiddenError) Error() string { return fmt.Sprintf("the SQL may not read %q", e.Name) }

// Vet judges sql without any database. It makes up a schema, adding each table
// and column that SQLite misses if the rules allow it, until the SQL compiles.
//
// Where compiling depends on the real schema (how many columns * stands for, or
// which of two tables has a column) Vet stops and accepts. That is safe: Open
// enforces everything again, on tables that hold nothing forbidden.
func Vet(sql string, rules Rules) error {
	s, err := lex(sql)
	if err != nil {
		return err
	}
	compile, done := s.compiler()
	defer done()
	var tables []Table
	for {
		err := compile(tables)
		var missing *MissingError
		switch {
		case err == nil || s.dependsOnSchema(err):
			return nil
		case !errors.As(err, &missing):
			return err
		case !missing.IsTable:
			if tables, err = placeColumn(tables, missing, rules, compile); err != nil {
				return err
			}
		case !rules.Table(missing.Name):
			return &ForbiddenError{Name: missing.Name, IsTable: true}
		case slices.ContainsFunc(tables, func(t Table) bool { return Fold(t.Name) == Fold(missing.Name) }):
			return err
		default:
			tables = append(tables, Table{Name: missing.Name})
		}
	}
}

// compiler returns a function that tries s on a schema. Its calls share one limit of processor time.
func (s statement) compiler() (compile func([]Table) error, done func()) {
	runtime.LockOSThread() // the time is counted by thread
	deadline := threadTime() + 2*prepareTime
	return func(tables []Table) error {
		if threadTime() > deadline {
			return ErrTime
		}
		box, err := open(s, tables)
		if err == nil {
			box.Close()
		}
		return err
	}, runtime.UnlockOSThread
}

// placeColumn adds the missing column to the one table where that helps, or
// else to all that may have it.
func placeColumn(tables []Table, missing *MissingError, rules Rules, compile func([]Table) error) ([]Table, error) {
	var candidates []int
	var failure error = missing
	for i, table := range tables {
		if !rules.Column(table.Name, missing.Name) {
			failure = &ForbiddenError{Name: missing.Name}
		} else if !slices.ContainsFunc(table.Columns, func(c Column) bool { return Fold(c.Name) == Fold(missing.Name) }) {
			candidates = append(candidates, i)
		}
	}
	with := func(indexes ...int) []Table {
		grown := slices.Clone(tables)
		for _, i := range indexes {
			grown[i].Columns = append(slices.Clip(grown[i].Columns), Column{Name: missing.Name})
		}
		return grown
	}
	if len(candidates) == 0 {
		return nil, failure
	}
	if len(candidates) > 1 {
		for _, i := range candidates {
			if err := compile(with(i)); err == nil || err.Error() != missing.message && !ambiguous(err) {
				return with(i), nil
			}
		}
	}
	return with(candidates...), nil
}

func ambiguous(err error) bool { return strings.HasPrefix(err.Error(), "ambiguous column name") }

// dependsOnSchema reports whether another schema might not give err.
func (s statement) dependsOnSchema(err error) bool {
	var fromSQLite sqlite3.Error
	if !errors.As(err, &fromSQLite) || strings.HasSuffix(err.Error(), "syntax error") {
		return false
	}
	aboutWidth := []string{"term out of range", "does not match any column", "number of result columns", "values for",
		"sub-select returns", "row value misused"}
	return ambiguous(err) || s.wildcard && slices.ContainsFunc(aboutWidth, func(part string) bool {
		return strings.Contains(err.Error(), part)
	})
}
