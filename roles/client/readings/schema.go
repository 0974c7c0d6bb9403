package readings

import (
	"errors"
	"fmt"
	"slices"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/protocol/schema"
	"privapprox/roles/client/internal/sandbox"
)

// CheckSchema returns why q would not work on a device that stores what the
// schema says. A value that its label does not list is only a warning.
func CheckSchema(q *query.Query, s *schema.Schema) (warnings []string, err error) {
	tables := schemaTables(s)
	box, err := sandbox.Open(q.SQL, tables)
	if missing, ok := errors.AsType[*sandbox.MissingError](err); ok {
		return nil, notInSchema(missing, tables, s)
	} else if err != nil {
		return nil, invalidSQL(err)
	}
	box.Close()
	if q.Strata != nil {
		return checkLabel(s, "strata", q.Strata.By, q.Strata.Values, nil)
	}
	label, err := GroupLabel(q)
	if err != nil || label == "" {
		return nil, err
	}
	columns, err := sandbox.ResultNames(q.SQL)
	if err != nil {
		return nil, invalidSQL(err)
	}
	named := slices.DeleteFunc(columns[1:], func(name string) bool { return name == "" }) // the first is the value
	return checkLabel(s, "groups", label, q.Groups.Values, named)
}

func schemaTables(s *schema.Schema) []sandbox.Table {
	tables := make([]sandbox.Table, len(s.Tables))
	for i, table := range s.Tables {
		tables[i].Name = table.Name
		for _, column := range table.Columns {
			tables[i].Columns = append(tables[i].Columns, sandbox.Column{Name: column.Name})
		}
		if !hasColumn(tables[i], timeColumn) {
			tables[i].Columns = append(tables[i].Columns, sandbox.Column{Name: timeColumn})
		}
	}
	return tables
}

func notInSchema(missing *sandbox.MissingError, tables []sandbox.Table, s *schema.Schema) error {
	var names, columns, homes []string
	for _, table := range tables {
		names = append(names, table.Name)
		columns = append(columns, columnNames(table)...)
		if hasColumn(table, missing.Name) {
			homes = append(homes, table.Name)
		}
	}
	slices.Sort(columns)
	switch {
	case missing.IsTable:
		return protocol.Invalidf("the SQL reads table %q, which the fleet's schema does not have%s",
			missing.Name, sandbox.Suggest(missing.Name, "tables", names))
	case len(homes) > 0:
		return protocol.Invalidf("the SQL does not compile: %w; the fleet's schema has that column in: %s", missing, sandbox.List(homes))
	case lists(labelNames(s), missing.Name):
		return protocol.Invalidf("the SQL reads %q, which is a label and no column; name it under [groups] as by = %[1]q", missing.Name)
	}
	return protocol.Invalidf("the SQL reads column %q, which the fleet's schema does not have%s",
		missing.Name, sandbox.Suggest(missing.Name, "columns", slices.Compact(columns)))
}

// checkLabel checks the by and values of [groups] or [strata]. columns are what else by could have named.
func checkLabel(s *schema.Schema, key, by string, values, columns []string) (warnings []string, err error) {
	i := slices.IndexFunc(s.Labels, func(label schema.Label) bool { return lists([]string{label.Name}, by) })
	if i < 0 {
		what := "not a label in the fleet's schema"
		if key == "groups" {
			what = "neither a column of the SQL's result nor a label in the fleet's schema"
		}
		return nil, protocol.Invalidf("%s.by is %q, which is %s%s", key, by, what,
			sandbox.Suggest(by, "choices", append(labelNames(s), columns...)))
	}
	listed := s.Labels[i].Values
	for _, value := range values {
		if len(listed) > 0 && !slices.Contains(listed, value) {
			warnings = append(warnings, fmt.Sprintf("%s.values has %q, which the fleet's schema does not list for %q%s",
				key, value, by, sandbox.Suggest(value, "values", listed)))
		}
	}
	return warnings, nil
}

func labelNames(s *schema.Schema) []string {
	names := make([]string, len(s.Labels))
	for i, label := range s.Labels {
		names[i] = label.Name
	}
	return names
}
