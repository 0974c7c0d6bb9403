package sandbox

import (
	"errors"
	"fmt"
	"slices"
)

// Declare returns a schema that follows from sql and the rules alone: the tables
// that sql names, each with every column that sql names and the rules allow it.
// It refuses SQL whose meaning would depend on which columns a database has.
func Declare(sql string, rules Rules) ([]Table, error) {
	s, err := lex(sql)
	switch {
	case err != nil:
		return nil, err
	case s.wildcard:
		return nil, errors.New("the SQL of a summed query cannot select *, since one device could add a column to it; name the columns")
	case s.natural:
		return nil, errors.New("the SQL of a summed query cannot use NATURAL, since one device could add a column to it; use USING")
	}
	compile, done := s.compiler()
	defer done()
	var names, columns []string
	for {
		tables := rules.tables(names, columns)
		err := compile(tables)
		var missing *MissingError
		switch {
		case err == nil:
			return tables, nil
		case ambiguous(err):
			return nil, fmt.Errorf("the SQL of a summed query must name each joined column's table, as in readings.kwh: %w", err)
		case !errors.As(err, &missing):
			return nil, err
		case missing.IsTable && !rules.Table(missing.Name):
			return nil, &ForbiddenError{Name: missing.Name, IsTable: true}
		case missing.IsTable && !slices.Contains(names, Fold(missing.Name)):
			names = append(names, Fold(missing.Name))
		case missing.IsTable:
			return nil, err
		case !slices.Contains(columns, Fold(missing.Name)):
			columns = append(columns, Fold(missing.Name))
		case slices.ContainsFunc(names, func(table string) bool { return !rules.Column(table, missing.Name) }):
			return nil, &ForbiddenError{Name: missing.Name}
		default:
			return nil, err
		}
	}
}

// tables gives each name those of columns that the rules allow it. None has a type.
func (r Rules) tables(names, columns []string) []Table {
	tables := make([]Table, len(names))
	for i, name := range names {
		tables[i].Name = name
		for _, column := range columns {
			if r.Column(name, column) {
				tables[i].Columns = append(tables[i].Columns, Column{Name: column})
			}
		}
	}
	return tables
}
