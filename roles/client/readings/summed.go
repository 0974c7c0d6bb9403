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

// prepareSummed is prepare for a query whose noise covers one device only. A file,
// a table or a column can first appear with one device's row, so the sandbox's
// schema comes from the SQL and the scope alone. What the source lacks reads as
// empty or NULL, and is named in the database's lacks.
func (s Source) prepareSummed(ctx context.Context, q *query.Query, scope Scope) (*database, *sandbox.Box, error) {
	tables, err := sandbox.Declare(q.SQL, scope.rules())
	if err != nil {
		return nil, nil, scope.refusal(err)
	}
	box, err := sandbox.Open(q.SQL, tables)
	if err != nil {
		return nil, nil, invalidSQL(err)
	}
	db, err := s.openPartial(ctx, true)
	if errors.Is(err, fs.ErrNotExist) {
		return &database{lacks: protocol.Invalidf("%w; import some, or correct the path", err)}, box, nil
	} else if err != nil {
		box.Close()
		return nil, nil, s.unread(err)
	}
	if db.lacks == nil {
		db.lacks = s.firstLack(db, box, scope)
	}
	db.tables = slices.DeleteFunc(db.tables, func(t sandbox.Table) bool { return s.whyHidden(t, scope) != "" })
	return db, box, nil
}

// firstLack names a table or column that the SQL reads and db does not have, if there is one.
func (s Source) firstLack(db *database, box *sandbox.Box, scope Scope) error {
	for _, table := range box.Reads() {
		if stored := db.table(table.Name); s.whyHidden(stored, scope) != "" {
			err := s.explain(&sandbox.MissingError{Name: table.Name, IsTable: true}, db, scope)
			return protocol.Invalidf("%w; it reads as empty", err)
		}
	}
	for _, table := range box.Reads() {
		stored := db.table(table.Name)
		for _, column := range table.Columns {
			has := func(t sandbox.Table) bool { return hasColumn(db.table(t.Name), column.Name) }
			// With USING, Reads also lists the columns that the SQL takes from another table.
			if has(table) || !box.Takes(table.Name, column.Name) && slices.ContainsFunc(box.Reads(), has) {
				continue
			}
			visible := slices.DeleteFunc(columnNames(stored), func(name string) bool { return !scope.allowsColumn(table.Name, name) })
			return protocol.Invalidf("the SQL reads column %q, which table %q does not have, so it reads as NULL%s",
				column.Name, table.Name, sandbox.Suggest(column.Name, "columns", visible))
		}
	}
	return nil
}
