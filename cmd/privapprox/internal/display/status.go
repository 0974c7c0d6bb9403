package display

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"privapprox/node"
	"privapprox/protocol"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/aggregator"
	"privapprox/roles/client"
	"privapprox/roles/proxy"
)

// statusSheet is a column of headings with wrapped, cleaned text beside them.
type statusSheet struct {
	strings.Builder
	now time.Time
}

func (s *statusSheet) row(heading, format string, args ...any) {
	s.WriteString(Hang(left(heading, 12), fmt.Sprintf(format, args...)))
}

func (s *statusSheet) ago(t time.Time) string {
	return protocol.Duration(max(s.now.Sub(t).Round(time.Second), 0)).String() + " ago"
}

// NodeStatus describes a node for whoever runs it.
func NodeStatus(status *node.Status, now time.Time) string {
	s := &statusSheet{now: now}
	headline := string(status.State)
	if status.Reason != "" {
		headline += ": " + status.Reason
	}
	s.WriteString(Wrap(headline) + "\n")
	s.row("Node", "%s of the fleet %s, manifest %d", status.Role, status.Fleet, status.Manifest)
	s.row("ID", "%s", status.ID)
	if !status.Started.IsZero() {
		s.row("Started", "%s", s.ago(status.Started))
	}
	switch {
	case status.Client != nil:
		s.client(status.Client)
	case status.Proxy != nil:
		s.proxy(status.Proxy)
	case status.Aggregator != nil:
		s.aggregator(status.Aggregator)
	}
	if status.State == node.Broken {
		s.WriteString("\nFor causes and fixes, run \"privapprox doctor\".\n")
	}
	return s.String()
}

func (s *statusSheet) links(heading string, links []roles.LinkStatus) {
	for _, link := range links {
		text := "connected"
		switch skew := link.Skew.Round(100 * time.Millisecond); {
		case !link.Connected && link.Problem == "":
			text = "connecting"
		case !link.Connected:
			text = "not connected: " + link.Problem
		case skew > time.Second:
			text += fmt.Sprintf("; clock skew: its clock is %s ahead of this one", skew)
		case skew < -time.Second:
			text += fmt.Sprintf("; clock skew: its clock is %s behind this one", -skew)
		}
		if link.Operator != "" {
			text = link.Operator + ": " + text
		}
		s.row(heading, "%s", text)
	}
}

func (s *statusSheet) proxy(p *proxy.Status) {
	s.links("Aggregator", p.Aggregators)
	s.links("Partner", p.Partners)
	if p.DeclinesSummed {
		s.row("Summing", "declined, by proxy.decline_summed")
	}
	if p.LastDelivery.IsZero() {
		s.row("Runs", "the aggregator has taken none since the start; %d waiting", p.RunsWaiting)
	} else {
		s.row("Runs", "the aggregator last took a run %s; %s delivered, %d waiting",
			s.ago(p.LastDelivery), Number(p.RunsDelivered), p.RunsWaiting)
	}
	s.row("Serving", "%s, %s", Count(p.Clients, "client", "clients"), Count(p.Queries, "query", "queries"))
	shares := Number(p.Shares[wire.Stored.String()]) + " stored"
	for _, verdict := range slices.Sorted(maps.Keys(p.Shares)) {
		if n := p.Shares[verdict]; n > 0 && verdict != wire.Stored.String() {
			shares += ", " + Number(n) + " " + verdict
		}
	}
	s.row("Shares", "%s", shares)
	s.row("Disk", "%.1f MB used of %s", float64(p.DiskUsed)/1e6, protocol.Size(p.MaxDisk))
}

func (s *statusSheet) client(c *client.Status) {
	s.links("Proxy", c.Proxies)
	s.row("Devices", "%s in %s; certified until %s",
		Number(c.Devices), Count(c.Slots, "slot", "slots"), c.CertificateExpires.Format(time.DateOnly))
	s.row("Answers", "%s since the start, %s delivered", Number(c.Answers), Number(c.Delivered))
	s.row("Spent", "at most ε = %s a device in the last day", Epsilon(c.EpsilonSpent+c.SummedEpsilonSpent))
	if c.SummedEpsilonSpent > 0 {
		s.row("", "%s on local queries and %s on summed ones", Epsilon(c.EpsilonSpent), Epsilon(c.SummedEpsilonSpent))
	}
	for _, source := range c.Sources {
		s.source(source)
	}
	if c.DevicesWithoutSlot > 0 {
		s.row("Warning", "%s without a slot, and so silent; ask the fleet's owner for more slots",
			Count(c.DevicesWithoutSlot, "device is", "devices are"))
	}
	if !c.TwinSeen.IsZero() {
		s.row("Warning", "this invite is in use on another machine, last seen %s; stop one of the two, "+
			"and give it an invite of its own", s.ago(c.TwinSeen))
	}
	for _, q := range c.Queries {
		name, caps := q.Name, "max_epsilon"
		if q.Summed {
			name += ", summed"
			caps = "max_summed_epsilon"
		}
		s.row("Query", "%s, at ε = %s an answer", name, Epsilon(q.Epsilon))
		s.row("", "%s", q.SQL)
		switch {
		case q.Refused != "":
			s.row("", "refused: %s", q.Refused)
		case q.LastEpoch == nil:
			s.row("", "waiting for an epoch to end")
		default:
			s.epoch(q.LastEpoch, caps)
		}
	}
	s.WriteString(suggestedConsent(c.SuggestedConsent))
}

func (s *statusSheet) source(source client.SourceStatus) {
	last := ""
	if source.Readings > 0 {
		last = ", the last " + s.ago(source.LastReading)
	}
	s.row("Source", "%s: %s into %s since the start%s", source.Name, Count(source.Readings, "reading", "readings"), source.Table, last)
	if source.Problem != "" {
		s.row("", "not working: %s", source.Problem)
	}
	if source.Refused > 0 {
		s.row("", "%s refused; the last: %s", Number(source.Refused), source.Refusal)
	}
	if source.RetentionProblem != "" {
		s.row("", "cannot delete old readings: %s", source.RetentionProblem)
	}
}

// epoch takes the start of the names of the query's caps.
func (s *statusSheet) epoch(e *client.EpochReport, caps string) {
	if e.Skipped != "" {
		s.row("", "epoch of %s: skipped: %s", e.Start.Format(time.RFC3339), e.Skipped)
	} else {
		s.row("", "epoch of %s: %s, %s delivered", e.Start.Format(time.RFC3339), Count(e.Answers, "answer", "answers"), Number(e.Delivered))
	}
	if e.OverCap > 0 {
		s.row("", "daily cap reached: %s_per_day kept %s silent", caps, Count(e.OverCap, "device", "devices"))
	}
	if e.OverTotal > 0 {
		s.row("", "total cap reached: %s_total kept %s silent", caps, Count(e.OverTotal, "device", "devices"))
	}
	if n := e.SQLFailed + e.SQLTimedOut + e.Unreached; n > 0 {
		s.row("", `"no value" from %s: the SQL failed for %d, timed out for %d and did not reach %d`,
			Count(n, "device", "devices"), e.SQLFailed, e.SQLTimedOut, e.Unreached)
	}
	if e.Unreached > 0 {
		s.row("", "a gateway that does not reach every device in time sends void answers, which no window counts")
	}
	if e.SourceProblem != "" {
		s.row("", "trouble with the readings: %s", e.SourceProblem)
	}
	if e.DeliveryProblem != "" {
		s.row("", "not delivered: %s", e.DeliveryProblem)
	}
}

func (s *statusSheet) cluster(c *aggregator.ClusterStatus) {
	if c.Problem != "" {
		s.row("Cluster", "not usable: %s", c.Problem)
		return
	}
	s.row("Cluster", "connected to %s, NATS %s", c.Server, c.Version)
	s.row("Replicas", "%d of %d up to date", c.Current, c.Replicas)
	s.row("Backlog", "%.1f MB of runs, %s", float64(c.RunBytes)/1e6, Count(c.Tasks, "task", "tasks"))
	s.row("Work", "%s joined here since the start", Count(c.SharesJoined, "share", "shares"))
}

func (s *statusSheet) aggregator(a *aggregator.Status) {
	if a.Cluster != nil {
		s.cluster(a.Cluster)
	}
	for _, p := range a.Proxies {
		link := "connected"
		last := "no run yet"
		if !p.Connected {
			link = "not connected"
		}
		if !p.LastSeal.IsZero() {
			last = "last run " + s.ago(p.LastSeal)
		}
		s.row("Proxy", "%s: %s, %s", p.Operator, link, last)
		if p.Runs+p.Missed+p.Late > 0 {
			s.row("", "%s, %s missed; %s, %s rejected, %s mismatched, %s incomplete, %s late",
				Count(p.Runs, "run", "runs"), Number(p.Missed),
				Count(p.Shares, "share", "shares"), Number(p.Rejected), Number(p.Mismatched), Number(p.Incomplete), Number(p.Late))
		}
		if p.Suspect {
			s.row("Warning", "%s None of them was counted. Ask its operator, or revoke it.", suspicion(p))
		}
	}
	for _, q := range a.Queries {
		s.row("Query", "%s: %s, %s in its last epoch", q.Name, q.State, Count(q.LastAnswers, "answer", "answers"))
		if q.Note != "" {
			s.row("", "%s", q.Note)
		}
	}
}

// Finding shows one of doctor's findings, with its fix.
func Finding(f node.Finding) string {
	text := Hang(left(string(f.Severity), 9)+left(f.Check, 13), f.Detail)
	if f.Fix != "" {
		text += Hang(right("fix: ", 22), f.Fix)
	}
	return text
}
