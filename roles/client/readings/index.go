package readings

import (
	"cmp"
	"context"
	"database/sql/driver"
	"fmt"
	"slices"
	"strings"

	"privapprox/roles/client/internal/sandbox"
)

// MissingIndex is a table that must be read whole to find one epoch's rows.
type MissingIndex struct {
	// Table is what queries call it.
	Table string
	// Statement makes the index. It is empty for a mapping of a view or a SELECT.
	Statement string
}

// MissingIndexes returns the visible tables for which SQLite has no way to search by time.
func (s Source) MissingIndexes(ctx context.Context, scope Scope) (missing []MissingIndex, err error) {
	db, err := s.open(ctx)
	if err != nil {
		return nil, err
	}
	defer db.close()
	for _, table := range s.visible(db, scope) {
		stored, column := table.Name, timeColumn
		search := "SELECT * FROM " + sandbox.Quote(stored) + " WHERE time BETWEEN 1 AND 2"
		if i := slices.IndexFunc(s.Tables, func(m Mapping) bool { return m.name() == table.Name }); i >= 0 {
			m := db.mapped[table.Name]
			if m.format.layout != "" {
				continue // such times do not sort, so no index would be used
			}
			stored, column = s.Tables[i].From, cmp.Or(s.Tables[i].Time, timeColumn)
			search = m.statement + " WHERE " + m.rawTime + " BETWEEN 1 AND 2"
		}
		var indexed bool
		err := db.each(ctx, "EXPLAIN QUERY PLAN "+search, nil, func(row []driver.Value) error {
			indexed = indexed || strings.Contains(asText(row[len(row)-1]), ">?")
			return nil
		})
		if err != nil {
			return nil, fmt.Errorf("look for an index on %q: %w", table.Name, err)
		}
		if indexed {
			continue
		}
		index := MissingIndex{Table: table.Name}
		const isTable = `SELECT 1 FROM sqlite_schema WHERE type = 'table' AND rootpage > 0 AND name = ? COLLATE NOCASE`
		err = db.each(ctx, isTable, []driver.Value{stored}, func([]driver.Value) error {
			index.Statement = fmt.Sprintf("CREATE INDEX %s ON %s (%s);",
				sandbox.Quote(stored+"_by_"+column), sandbox.Quote(stored), sandbox.Quote(column))
			return nil
		})
		if err != nil {
			return nil, err
		}
		missing = append(missing, index)
	}
	return missing, nil
}
