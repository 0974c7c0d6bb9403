package display

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"privapprox/roles/client/readings"
)

// ImportProgress is the line shown during a long import.
func ImportProgress(p readings.ImportProgress) string {
	if p.Stored == 0 {
		return "checked " + Number(p.Checked) + " rows"
	}
	return "stored " + Number(p.Stored) + " of " + Number(p.Checked) + " rows"
}

// Import says what an import stored, and how it read the file.
func Import(r *readings.ImportReport) string {
	summary := fmt.Sprintf("Added %s to the table %s.", Count(r.Added, "row", "rows"), r.Table)
	if r.Repeated > 0 {
		summary += fmt.Sprintf(" It had %s already.", Count(r.Repeated, "row", "rows"))
	}
	if r.Skipped > 0 {
		summary += fmt.Sprintf(" Skipped %s.", Count(r.Skipped, "bad row", "bad rows"))
	}
	return Wrap(summary) + Understood(r)
}

// Understood says how a file was read.
func Understood(r *readings.ImportReport) string {
	format := r.Format + ", " + r.Encoding
	if r.Gzip {
		format += ", gzip"
	}
	if r.Separator != "" {
		format += fmt.Sprintf(", separator %q, decimal %s", r.Separator, r.Decimal)
	}
	when := strings.Join(r.TimeColumns, " + ") + ", in " + cmp.Or(r.Timezone, "the zone that each gives")
	if r.DateOrder != "" {
		when += ", date order " + r.DateOrder
	}
	out := Hang("  format   ", format)
	timed := r.Types["time"] != ""
	if timed {
		out += Hang("  time     ", when)
	}
	if timed && r.Rows > 0 {
		out += Hang("  rows     ", Number(r.Rows)+", from "+r.First.Format(time.RFC3339)+" to "+r.Last.Format(time.RFC3339))
	}
	if r.DeviceColumn != "" {
		out += Hang("  device   ", r.DeviceColumn)
	}
	for _, kind := range []string{"number", "text", "mixed", "empty"} {
		var names []string
		for _, name := range r.Columns {
			if r.Types[name] == kind && name != "device" {
				names = append(names, name)
			}
		}
		if len(names) > 0 {
			out += Hang("  "+left(kind, 9), strings.Join(names, ", "))
		}
	}
	for _, note := range r.Notes {
		out += Hang("  note     ", note)
	}
	return out
}
