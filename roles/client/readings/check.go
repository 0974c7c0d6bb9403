package readings

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/roles/client/internal/sandbox"
)

// Check reports whether q's SQL compiles against the source's real tables. It
// is for telling the owner. What a device sends must never depend on it: that
// is decided by Scope.Permits.
func (s Source) Check(ctx context.Context, q *query.Query, scope Scope) error {
	if err := scope.Permits(q); err != nil {
		return err
	}
	db, box, err := s.prepare(ctx, q, scope)
	if err != nil {
		return err
	}
	box.Close()
	defer db.close()
	if db.lacks != nil {
		return db.lacks
	}
	return db.checkTimes(ctx)
}

// prepare opens the source, and a sandbox with its visible tables. Its errors hold no readings.
func (s Source) prepare(ctx context.Context, q *query.Query, scope Scope) (*database, *sandbox.Box, error) {
	if q.Mode == query.Summed {
		return s.prepareSummed(ctx, q, scope)
	}
	db, err := s.open(ctx)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil, protocol.Invalidf("%w; import some, or correct the path", err)
	} else if err != nil {
		return nil, nil, s.unread(err)
	}
	box, err := sandbox.Open(q.SQL, s.visible(db, scope))
	if err != nil {
		defer db.close()
		var missing *sandbox.MissingError
		if errors.As(err, &missing) {
			return nil, nil, s.explain(missing, db, scope)
		}
		return nil, nil, invalidSQL(err)
	}
	return db, box, nil
}

func (s Source) explain(missing *sandbox.MissingError, db *database, scope Scope) error {
	var tables, columns []string
	for _, table := range s.visible(db, scope) {
		tables = append(tables, table.Name)
		for _, column := range table.Columns {
			if !slices.Contains(columns, column.Name) {
				columns = append(columns, column.Name)
			}
		}
	}
	if !missing.IsTable {
		if lists(columns, missing.Name) {
			return protocol.Invalidf("the SQL does not compile: %w; check which table has it", missing)
		}
		return protocol.Invalidf("the SQL reads column %q, which the readings do not have%s",
			missing.Name, sandbox.Suggest(missing.Name, "columns", columns))
	}
	if table := db.table(missing.Name); table.Name != "" {
		if why := s.whyHidden(table, scope); why != "" {
			return protocol.Invalidf("the SQL reads table %q, which is not visible: %s", missing.Name, why)
		}
	}
	return protocol.Invalidf("the SQL reads table %q, which the readings do not have%s",
		missing.Name, sandbox.Suggest(missing.Name, "tables", tables))
}
