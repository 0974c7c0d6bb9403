package sandbox

import (
	"fmt"
	"strings"

	"privapprox/protocol/tomlfile"
)

// A Table is a table as the SQL sees it.
type Table struct {
	Name    string
	Columns []Column
}

// A Column is a visible column. Type is the type declared in the source.
type Column struct{ Name, Type string }

// placeholder is the one column, always NULL, of a table that has no visible ones.
const placeholder = "`no visible column`"

func (t Table) createSQL() string {
	columns := make([]string, len(t.Columns))
	for i, c := range t.Columns {
		columns[i] = Quote(c.Name) + " " + affinity(c.Type)
	}
	if len(columns) == 0 {
		columns = []string{placeholder}
	}
	return "CREATE TABLE " + Quote(t.Name) + " (" + strings.Join(columns, ", ") + ")"
}

func (t Table) insertSQL() string {
	if len(t.Columns) == 0 {
		return "INSERT INTO " + Quote(t.Name) + " DEFAULT VALUES"
	}
	columns := make([]string, len(t.Columns))
	for i, c := range t.Columns {
		columns[i] = Quote(c.Name)
	}
	return "INSERT INTO " + Quote(t.Name) + " (" + strings.Join(columns, ", ") +
		") VALUES (?" + strings.Repeat(", ?", len(columns)-1) + ")"
}

// affinity reduces a declared type by SQLite's own rules. Comparisons then work
// as in the source, but the driver does not see a "timestamp", "date" or
// "boolean", whose values it would convert.
func affinity(declared string) string {
	declared = Fold(declared)
	has := func(part string) bool { return strings.Contains(declared, part) }
	switch {
	case has("int"):
		return "INTEGER"
	case has("char"), has("clob"), has("text"):
		return "TEXT"
	case has("blob"), declared == "", declared == "any":
		return "BLOB"
	case has("real"), has("floa"), has("doub"): //nolint:misspell // SQLite matches these four letters
		return "REAL"
	}
	return "NUMERIC"
}

// Suggest ends a message about a missing name.
func Suggest(name, kind string, existing []string) string {
	if nearest := tomlfile.Nearest(name, existing); nearest != "" {
		return fmt.Sprintf("; did you mean %q? The %s are: %s", nearest, kind, List(existing))
	}
	return fmt.Sprintf("; the %s are: %s", kind, List(existing))
}

// List joins names for a message.
func List(names []string) string {
	if len(names) == 0 {
		return "(none)"
	}
	return strings.Join(names, ", ")
}
