package display

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/testnet"
)

// TestnetSetup introduces a testnet that replays a file, or else synthetic data.
func TestnetSetup(s testnet.Setup, file string) string {
	data := fmt.Sprintf("%s from %s", Count(s.Devices, "device", "devices"), file)
	if s.Synthetic {
		data = fmt.Sprintf("SYNTHETIC: %s, generated for this demonstration", Count(s.Devices, "smart meter", "smart meters"))
	}
	faults := ""
	if len(s.Faults) > 0 {
		faults = Hang("Faults   ", strings.Trim(fmt.Sprint(s.Faults), "[]"))
	}
	aggregators := "an aggregator"
	store := ""
	if s.Aggregators > 1 {
		aggregators = fmt.Sprintf("%d aggregators", s.Aggregators)
	}
	if s.Cluster {
		store = Hang("Store    ", "NATS JetStream; this fleet's streams are deleted at the end")
	}
	return Hang("Data     ", data) +
		Hang("Fleet    ", fmt.Sprintf("%s, %d proxies and %s on loopback; %d shares an answer",
			Count(s.Clients, "client", "clients"), s.Proxies, aggregators, s.Shares)) +
		store + faults + Query(s.Query) +
		Hang("Chart    ", fmt.Sprintf("█ estimate, ░ its %s interval, │ truth, * truth outside it",
			Percent(s.Query.Query.Budget.Confidence)))
}

// Query describes a query and its plan.
func Query(status *wire.QueryStatus) string {
	q := status.Query
	p := status.Plan
	sampled := Percent(slices.Min(p.S).Float())
	if most := Percent(slices.Max(p.S).Float()); most != sampled {
		sampled += " to " + most
	}
	cost := fmt.Sprintf("ε = %s an answer", Epsilon(status.Epsilon))
	if summed := status.Summed; summed != nil {
		cost = fmt.Sprintf("ε = %s a day", Epsilon(summed.EpsilonPerDay))
	}
	return Hang("Query    ", q.Name+": "+q.SQL) + asks(q) +
		Hang("Windows  ", fmt.Sprintf("devices answer every %s; windows of %s, published every %s", q.Every, q.Window, q.Slide)) +
		Hang("Plan     ", fmt.Sprintf("%s mechanism, %s, %s of devices sampled", p.Mechanism.Kind, cost, sampled))
}

// asks says what a query with a range or groups gives.
func asks(q *query.Query) (out string) {
	if q.Range != nil {
		out = Hang("Figures  ", figuresOf(q))
	}
	if q.Groups != nil {
		out += Hang("Groups   ", "by "+q.Groups.By+", which stays private: "+strings.Join(q.GroupLabels(), " | "))
	}
	return out
}

func figuresOf(q *query.Query) string {
	names := numberNames(q)
	return strings.TrimSpace(fmt.Sprintf("%s and total of values clipped to %s to %s %s",
		strings.Join(names[:len(names)-1], ", "), exact(q.Range[0]), exact(q.Range[1]), q.Unit))
}

// TestnetSummary says how accurate a replay was, and what it cost.
func TestnetSummary(setup testnet.Setup, s testnet.Summary) string {
	out := fmt.Sprintf("Summary of %s and %s\n", Count(s.Epochs, "epoch", "epochs"), Count(s.Windows, "window", "windows"))
	if s.Epochs < setup.Epochs {
		out = fmt.Sprintf("Interrupted after %d of %s\n", s.Epochs, Count(setup.Epochs, "epoch", "epochs"))
	}
	q := setup.Query.Query
	accuracy := "No window had a result: an epoch needs the minimum batch of answers."
	if s.Intervals > 0 {
		accuracy = fmt.Sprintf("%s of %s intervals held the truth (%s); in the long run %s should.",
			Number(s.Held), Number(s.Intervals), Percent(float64(s.Held)/float64(s.Intervals)), Percent(q.Budget.Confidence))
		if q.Range == nil || q.Groups != nil {
			accuracy += " A count is of device-epochs."
		}
	}
	out += Hang("  Accuracy  ", accuracy)
	out += Hang("  Privacy   ", spending(setup.Query, s))
	if s.Answers > 0 {
		out += Hang("  Traffic   ", fmt.Sprintf("%.1f bytes an answer, for all %d shares, over %s (before libp2p's own framing).",
			float64(s.Bytes)/float64(s.Answers), setup.Shares, Count(s.Answers, "answer", "answers")))
	}
	for _, f := range s.Faults {
		out += Hang("  Fault     ", string(f.Fault)+": "+f.Text+".")
	}
	if len(s.Faults) > 0 {
		out += proxyTable(s.Proxies)
	}
	return out
}

// spending says what the first query's mode cost a device, and then what the other did, if anything.
func spending(first *wire.QueryStatus, s testnet.Summary) string {
	text := Meaning(max(s.Privacy.Epsilon, first.Epsilon)) + fmt.Sprintf(" Answers add up: no device spent more than ε = %s in a day. "+
		"Enough of them reveal a fact that never changes, even unlinked; max_epsilon_total in a policy caps that.", Epsilon(s.EpsilonSpent))
	other := s.SummedEpsilonSpent
	if p := first.Summed; p != nil {
		text = fmt.Sprintf("No device spent more than ε = %s in a day of this run. The noise is that of the query as written, "+
			"which costs at most ε = %s a day. Both hold at δ = %g, and only while one of a device's two proxies is honest: "+
			"if their operators collude, they see its true %s. Days add up; max_summed_epsilon_total in a policy caps that.",
			Epsilon(s.SummedEpsilonSpent), Epsilon(p.EpsilonPerDay), p.Delta, secret(first.Query))
		other = s.EpsilonSpent
	}
	if other > 0 {
		text += fmt.Sprintf(" Queries of the other mode added at most ε = %s in a day.", Epsilon(other))
	}
	return text
}

// secret names what a device's answer to q holds.
func secret(q *query.Query) string {
	held := "bucket"
	if q.Range != nil {
		held = "value"
	}
	if q.Groups != nil {
		return "group and " + held
	}
	return held
}

// proxyTable shows the proxies as the aggregator sees them, knowing of no fault.
func proxyTable(proxies []wire.ProxyStatus) string {
	const row = "  %-10s%-12s %10s %11s %11s %7s %12s\n"
	out := fmt.Sprintf(row, "Proxies", "", "shares", "mismatched", "incomplete", "late", "runs missed")
	suspects := ""
	for _, p := range proxies {
		out += fmt.Sprintf(row, "", p.Operator, Number(p.Shares), Number(p.Mismatched), Number(p.Incomplete),
			Number(p.Late), Number(p.Missed))
		if p.Suspect {
			suspects += Hang("  Suspect   ", suspicion(p))
		}
	}
	return out + suspects
}

func suspicion(p wire.ProxyStatus) string {
	return fmt.Sprintf("%s may be altering shares: %s of those checked failed their hash or were in a refused sum, "+
		"clearly more than at any other proxy.",
		p.Operator, Percent(float64(p.Mismatched)/float64(p.Shares-p.Incomplete)))
}

// Meaning puts a local ε into one plain sentence.
func Meaning(epsilon float64) string {
	odds := math.Ceil(10*math.Exp(epsilon)) / 10
	factor := fmt.Sprintf("%.1f", odds)
	if odds >= 100 {
		factor = Number(math.Ceil(odds))
	}
	return fmt.Sprintf("Each answer costs ε = %s: whoever sees it, even if all servers collude, can shift their odds "+
		"about the readings behind it by a factor of %s at most.", Epsilon(epsilon), factor)
}
