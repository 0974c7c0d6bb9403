package display

import (
	"fmt"
	"strings"
	"time"

	"privapprox/node"
	"privapprox/protocol/fleet"
)

// Fleet lists a fleet's rules and members.
func Fleet(f *node.Fleet, now time.Time) string {
	m := f.Manifest
	var out strings.Builder
	out.WriteString(Wrap(fmt.Sprintf("Fleet %q, manifest version %d: %d shares an answer, minimum batch %d, "+
		"suggested ε %g an answer and %g a day.",
		m.Name, m.Version, m.Shares, m.MinBatch, m.Policy.MaxEpsilonPerAnswer, m.Policy.MaxEpsilonPerDay)))
	out.WriteString(devicesByCell(f) + Readiness(m) + "\n")
	for _, member := range f.Members {
		role := string(member.Role)
		facts := []string{}
		if member.Operator != "" {
			facts = append(facts, member.Operator)
		}
		if member.Cell != "" && member.Cell != fleet.DefaultCell {
			facts = append(facts, "cell "+member.Cell)
		}
		if member.Role == node.RoleClient {
			validity := "valid until "
			if member.Expires.Before(now) {
				validity = "EXPIRED on "
			}
			facts = append(facts, Count(member.Slots, "device", "devices"), validity+member.Expires.Format(time.DateOnly))
		}
		if member.Revoked {
			role = "revoked"
			facts = nil
		}
		fmt.Fprintf(&out, "%-11s %s\n", role, member.ID)
		if facts = append(facts, member.Addresses...); len(facts) > 0 {
			out.WriteString(Hang(strings.Repeat(" ", 12), strings.Join(facts, ", ")))
		}
	}
	return out.String()
}

// devicesByCell has a line for each cell, if there are several. It leaves out
// the devices in a folder that knows of no clients.
func devicesByCell(f *node.Fleet) (lines string) {
	cells := f.Manifest.Cells()
	if len(cells) < 2 {
		return ""
	}
	devices := map[string]int64{}
	for _, member := range f.Members {
		if member.Role == node.RoleClient && !member.Revoked {
			devices[member.Cell] += member.Slots
		}
	}
	for _, cell := range cells {
		facts := Count(len(f.Manifest.Cell(cell)), "proxy", "proxies")
		if len(devices) > 0 {
			facts += ", " + Count(devices[cell], "device", "devices")
		}
		lines += Wrap(fmt.Sprintf("Cell %s: %s.", cell, facts))
	}
	return lines
}

// Readiness says what a fleet lacks before its clients can answer, if anything.
func Readiness(m *fleet.Manifest) (lacks string) {
	cells := m.Cells()
	if len(cells) == 0 {
		cells = []string{fleet.DefaultCell}
	}
	for _, cell := range cells {
		who := "Clients"
		if cell != fleet.DefaultCell {
			who += " of cell " + cell
		}
		if missing := m.Shares - fleet.Operators(m.Cell(cell)); missing > 0 {
			lacks += Wrap(fmt.Sprintf("%s cannot answer until there are proxies of %s.",
				who, Count(missing, "more operator", "more operators")))
		}
	}
	return lacks
}
