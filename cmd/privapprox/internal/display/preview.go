package display

import (
	"cmp"
	"database/sql/driver"
	"fmt"
	"strings"

	"privapprox/roles/client"
)

// previewRows is how many of a table's rows are shown; JSON has them all.
const previewRows = 10

// Preview shows a device's owner what a query would do.
func Preview(p *client.Preview) string {
	var out strings.Builder
	field := func(name, text string) { out.WriteString(previewField(name, text)) }
	field("Query", p.Name+": "+p.SQL)
	if p.Refused != "" {
		field("Policy", "refuses it, so no answer would be sent: "+p.Refused)
	} else {
		field("Policy", "allows it")
	}
	if p.Device != "" {
		field("Device", p.Device)
	}
	field("Epoch", Span(p.Start, p.End))
	for _, table := range p.Tables {
		field("Reads", fmt.Sprintf("%s of %s (%s)",
			Count(len(table.Rows), "row", "rows"), table.Name, cmp.Or(strings.Join(table.Columns, ", "), "no column")))
		if len(table.Columns) == 0 {
			continue
		}
		for _, row := range table.Rows[:min(len(table.Rows), previewRows)] {
			field("", sqlValues(row))
		}
		if more := len(table.Rows) - previewRows; more > 0 {
			field("", "and "+Number(more)+" more, which --json shows")
		}
	}
	if len(p.Answers) > 0 {
		field("Result", cmp.Or(p.Problem, sqlValues(p.Values), "no row"))
		if n := p.Number; n != nil {
			field("Clipped", strings.TrimSpace(fmt.Sprintf("%.6g %s", n.Clipped, n.Unit)))
			field("Rounded", fmt.Sprintf("at random, to %.6g (%.0f%%) or %.6g (%.0f%%), of %d points",
				n.Below, 100*(1-n.ChanceAbove), n.Above, 100*n.ChanceAbove, n.Grid))
		}
		if p.Group != "" {
			field("Group", p.Group+", which is as private as the value")
		}
		field("Truth", cmp.Or(strings.Join(p.Truth, " and "), "no value"))
	}
	if len(p.Answers) > 0 && p.Summed == nil {
		field("Answers", fmt.Sprintf("%d draws of %s; a device sends one for an epoch", len(p.Answers), p.Mechanism))
		for _, answer := range p.Answers {
			field("", cmp.Or(strings.Join(answer, " and "), "no bucket"))
		}
	}
	if p.Summed != nil {
		out.WriteString(summedPreview(p))
	} else {
		field("Cost", fmt.Sprintf("ε = %s an answer, against a cap of %g", Epsilon(p.Epsilon), p.MaxEpsilonPerAnswer))
		field("", fmt.Sprintf("ε = %s a day at most, against a cap of %g, of which %s is left",
			Epsilon(p.EpsilonPerDay), p.MaxEpsilonPerDay, epsilonLeft(p.EpsilonLeft)))
		field("", Meaning(p.Epsilon))
	}
	field("So far", total(p.Total))
	if p.Refused == "" && !p.Total.Incomplete {
		after := totalAfterADay(p)
		field("", fmt.Sprintf("A day of this query could take the total to %s, at which a fixed yes/no fact could be guessed %s.",
			Epsilon(after), guessed(after, p.Summed != nil || p.Total.SummedEpsilon > 0)))
	}
	for _, note := range p.Notes {
		field("Note", note)
	}
	if p.Summed != nil {
		out.WriteString(suggestedConsent(p.Summed.SuggestedConsent))
	}
	return out.String() + "\nNothing was sent or charged.\n"
}

// totalAfterADay is of both kinds together.
func totalAfterADay(p *client.Preview) float64 {
	if p.Summed != nil {
		return p.Total.Epsilon + p.Summed.EpsilonAfterADay
	}
	added := min(p.EpsilonPerDay, p.MaxEpsilonPerDay)
	if p.Total.Left != nil {
		added = min(added, *p.Total.Left)
	}
	return p.Total.Epsilon + added + p.Total.SummedEpsilon
}

func previewField(name, text string) string { return Hang(fmt.Sprintf("%-9s", name), text) }

func sqlValues(values []driver.Value) string {
	texts := make([]string, len(values))
	for i, value := range values {
		switch value := value.(type) {
		case nil:
			texts[i] = "NULL"
		case string:
			texts[i] = fmt.Sprintf("%.60q", value)
		case []byte:
			texts[i] = "(" + Count(len(value), "byte", "bytes") + ")"
		default:
			texts[i] = fmt.Sprint(value)
		}
	}
	return strings.Join(texts, ", ")
}
