package display

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"privapprox/protocol/summed"
	"privapprox/roles/client"
)

// Ledger shows what a client has answered, and what is left.
func Ledger(l *client.Ledger) string {
	var out strings.Builder
	if l.Paused {
		out.WriteString("The client is paused.\n")
	}
	who := "This device"
	if l.Device != "" {
		who = fmt.Sprintf("Device %q", l.Device)
	}
	if l.Devices > 1 {
		who += fmt.Sprintf(", one of %s,", Number(l.Devices))
	}
	on := ""
	if l.Summed != nil {
		on = " on local queries"
	}
	out.WriteString(Wrap(fmt.Sprintf("%s has spent ε = %s of %g%s in the last 24 hours of running time; %s is left.",
		who, Epsilon(l.EpsilonSpent), l.MaxEpsilonPerDay, on, epsilonLeft(l.EpsilonLeft))))
	if l.EpsilonSpent > 0 {
		out.WriteString(Wrap(fmt.Sprintf("ε = %s frees up within %s more of running time, and all of it within %s.",
			Epsilon(l.EpsilonFreed), l.FreedIn, l.AllFreedIn)))
	}
	out.WriteString(summedLedger(l) + Wrap(total(l.Total)))
	queries := l.Queries
	if l.Summed != nil {
		queries = slices.Concat(queries, l.Summed.Queries)
	}
	if len(queries) == 0 {
		out.WriteString("No query was answered in the last 30 days of running time.\n")
	}
	for i, q := range queries {
		out.WriteString("\n" + Wrap(fmt.Sprintf("%s (%s)", q.Name, q.ID)))
		if i >= len(l.Queries) {
			out.WriteString(Hang("  mode      ", "summed"))
		}
		out.WriteString(Hang("  analyst   ", q.Analyst))
		out.WriteString(Hang("  last day  ", fmt.Sprintf("%s by this device, ε = %s",
			Count(q.DeviceAnswers, "answer", "answers"), Epsilon(q.EpsilonSpent))))
		out.WriteString(Hang("  30 days   ", fmt.Sprintf("%s by the client in %s, the latest from %s UTC",
			Count(q.Answers, "answer", "answers"), Count(q.Epochs, "epoch", "epochs"), q.LastEpoch.Format(time.DateTime))))
	}
	return out.String()
}

// total says what a device has ever spent, and what that could reveal.
func total(t client.Total) string {
	text := fmt.Sprintf("In total the device has spent ε = %s, and no max_epsilon_total caps that.", Epsilon(t.Epsilon))
	if t.Max != nil {
		text = fmt.Sprintf("In total the device has spent ε = %s of %g; %s is left.", Epsilon(t.Epsilon), *t.Max, epsilonLeft(*t.Left))
	}
	if t.Assumed > 0 {
		text += fmt.Sprintf(" Of its total, %s is from before an upgrade, and may have been other devices'.", Epsilon(t.Assumed))
	}
	both := t.Epsilon + t.SummedEpsilon
	if t.SummedEpsilon > 0 {
		text += fmt.Sprintf(" That is on local queries. Summed ones add ε = %s, which makes %s while one proxy of each pair is honest.",
			Epsilon(t.SummedEpsilon), Epsilon(both))
	}
	switch {
	case t.Incomplete:
		return text + " The true total may be higher: an earlier release kept charges for 30 days only. " +
			"Assume that a fact that never changes could be known."
	case both == 0:
		return text + " No answer has revealed anything yet."
	}
	return text + " From those answers, a fixed yes/no fact about it that was an even bet could be guessed " + guessed(both, t.SummedEpsilon > 0) + "."
}

// guessed bounds how often an even bet is won from answers that add up to ε.
// Together they are at most e^ε times likelier under one truth than under the
// other, so no guess is right with a probability over e^ε/(1+e^ε). Summed
// answers add at most their δ to that.
func guessed(epsilon float64, anySummed bool) string {
	chance := 1 / (1 + math.Exp(-epsilon))
	if anySummed {
		chance += summed.Delta
	}
	permille := math.Ceil(1000 * chance)
	if permille >= 1000 {
		return "almost with certainty"
	}
	return "right up to " + Percent(permille/1000) + " of the time"
}

// Roster lists a client's devices.
func Roster(devices []client.Device) string {
	if len(devices) == 0 {
		return Wrap("No device is enrolled. A running client enrols one by its first row with a device ID; " +
			"a lone device answers without one.")
	}
	var out strings.Builder
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "DEVICE\tSLOT\tSTATE\tε IN THE LAST DAY")
	for _, device := range devices {
		slot := "none"
		state := "active"
		if device.Slot >= 0 {
			slot = strconv.FormatInt(device.Slot, 10)
		}
		if device.Removed {
			state = "removed"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", Clean(device.ID), slot, state, Epsilon(device.EpsilonSpent+device.SummedEpsilonSpent))
	}
	_ = table.Flush() // a Builder never fails
	return out.String()
}

// epsilonLeft rounds down, to match what Epsilon shows as spent.
func epsilonLeft(epsilon float64) string {
	return strconv.FormatFloat(math.Floor(epsilon*1000+1e-6)/1000, 'f', -1, 64)
}
