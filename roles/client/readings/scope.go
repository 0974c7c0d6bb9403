package readings

import (
	"errors"
	"slices"
	"strings"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/roles/client/internal/sandbox"
)

const defaultTimeLimit = 250 * time.Millisecond

// A Scope is what a device's owner lets the SQL see. Names compare without ASCII case, as in SQLite.
type Scope struct {
	// Tables lists the visible tables; "*" stands for all. None is visible unless listed.
	Tables []string
	// Columns lists the visible columns as "kwh", "readings.kwh" or "readings.*".
	// Nil or "*" means all, and an empty list none. It applies to time too.
	Columns []string
	// Oldest hides the rows before it.
	Oldest time.Time
	// TimeLimit is the processor time that the SQL gets for one device. Zero means 250 ms.
	// On a gateway it is counted in steps of 100 ns, and pays for the device's rows too.
	TimeLimit time.Duration
}

// Permits returns why q's SQL is refused, or nil. It decides from the SQL and
// the scope alone, because whether a device answers must not depend on its data
// or its schema. A column that is allowed but may be absent is not refused.
func (s Scope) Permits(q *query.Query) error {
	if _, err := GroupLabel(q); err != nil {
		return err
	}
	if q.Mode == query.Summed {
		_, err := sandbox.Declare(q.SQL, s.rules())
		return s.refusal(err)
	}
	return s.refusal(sandbox.Vet(q.SQL, s.rules()))
}

// CheckQuery is Permits for a scope that allows every table and column.
func CheckQuery(q *query.Query) error { return Scope{Tables: []string{"*"}}.Permits(q) }

// CheckSQL is CheckQuery for a local query.
func CheckSQL(sql string) error { return CheckQuery(&query.Query{SQL: sql}) }

func (s Scope) rules() sandbox.Rules {
	return sandbox.Rules{Table: s.allowsTable, Column: s.allowsColumn}
}

// refusal words the sandbox's verdict, which may be nil, for the owner.
func (s Scope) refusal(err error) error {
	var forbidden *sandbox.ForbiddenError
	switch {
	case err == nil:
		return nil
	case !errors.As(err, &forbidden):
		return invalidSQL(err)
	case forbidden.IsTable:
		return protocol.Invalidf("the SQL reads table %q, which the policy does not allow; it allows: %s",
			forbidden.Name, sandbox.List(s.Tables))
	case sandbox.Fold(forbidden.Name) == deviceColumn:
		return protocol.Invalidf("the SQL reads column %q, which is never visible; "+
			"leave it out, since the SQL sees one device's rows only", forbidden.Name)
	}
	return protocol.Invalidf("the SQL reads column %q, which the policy does not allow; it allows: %s",
		forbidden.Name, sandbox.List(s.Columns))
}

// invalidSQL marks an error from compiling the SQL as the analyst's to mend.
func invalidSQL(err error) error {
	if strings.HasPrefix(err.Error(), "the SQL ") {
		return protocol.Invalidf("%w", err)
	}
	return protocol.Invalidf("the SQL does not compile: %w", err)
}

func (s Scope) allowsTable(table string) bool { return lists(s.Tables, "*", table) }

func (s Scope) allowsColumn(table, column string) bool {
	if sandbox.Fold(column) == deviceColumn {
		return false
	}
	return s.Columns == nil || lists(s.Columns, "*", column, table+".*", table+"."+column)
}

func (s Scope) timeLimit() time.Duration {
	if s.TimeLimit <= 0 {
		return defaultTimeLimit
	}
	return s.TimeLimit
}

// lists reports whether entries has any of names.
func lists(entries []string, names ...string) bool {
	return slices.ContainsFunc(entries, func(entry string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return sandbox.Fold(entry) == sandbox.Fold(name) })
	})
}
