package display

import (
	"slices"
	"strconv"
	"strings"

	"privapprox/protocol/schema"
)

// Schema lists a fleet's tables and labels.
func Schema(s *schema.Schema) string {
	var out strings.Builder
	for _, table := range s.Tables {
		out.WriteString(Wrap(joinFilled(": ", "Table "+table.Name, table.About)))
		for _, column := range table.Columns {
			var typical string
			if r := column.Range; len(r) == 2 {
				typical = "typically " + strconv.FormatFloat(r[0], 'f', -1, 64) + " to " + strconv.FormatFloat(r[1], 'f', -1, 64)
			}
			out.WriteString(schemaEntry(column.Name, joinFilled("; ", joinFilled(", ", column.Type, column.Unit, typical), column.About)))
		}
	}
	if len(s.Labels) > 0 {
		out.WriteString("Labels, for groups and strata\n")
	}
	for _, label := range s.Labels {
		out.WriteString(schemaEntry(label.Name, joinFilled("; ", strings.Join(label.Values, ", "), label.About)))
	}
	return out.String() + "Every table has the column time.\n"
}

// schemaEntry never cuts a name, since a query must spell it out.
func schemaEntry(name, text string) string {
	const nameWidth = 18
	head := "  " + Clean(name)
	switch {
	case text == "":
		return head + "\n"
	case columns(head) >= nameWidth:
		return head + "\n" + Hang(left("", nameWidth), text)
	}
	return Hang(left(head, nameWidth), text)
}

func joinFilled(separator string, parts ...string) string {
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), separator)
}
