package client

import (
	"log/slog"
	"maps"
	"sync"
	"time"

	"privapprox/protocol/query"
	"privapprox/roles/client/internal/outbox"
	"privapprox/roles/client/internal/state"
	"privapprox/roles/client/readings"
)

// EpochReport says what a client did about one epoch of a query.
type EpochReport struct {
	Start time.Time `json:"start"`
	// Skipped says why nothing was sent.
	Skipped string `json:"skipped,omitempty"`
	// Answers counts the devices that were sampled and charged, and Delivered
	// those whose every share has been acknowledged.
	Answers   int `json:"answers"`
	Delivered int `json:"delivered"`
	// OverCap counts the sampled devices that the daily cap kept silent.
	OverCap int `json:"over_cap"`
	// OverTotal counts those that the cap on the total kept silent.
	OverTotal       int    `json:"over_total,omitempty"`
	DeliveryProblem string `json:"delivery_problem,omitempty"`

	// These count the devices that answered "no value" because the SQL failed,
	// used up their allowance, or had not reached them in time. They depend on the
	// readings, so they are for the owner alone, and never a metric.
	SQLFailed   int `json:"sql_failed"`
	SQLTimedOut int `json:"sql_timed_out"`
	Unreached   int `json:"unreached"`
	// SourceProblem is trouble with the database, such as a missing table.
	SourceProblem string `json:"source_problem,omitempty"`
}

// reporter remembers each query's last epoch for the owner, and logs what changes.
type reporter struct {
	mu                sync.Mutex
	last              map[query.ID]lastEpoch
	answers, delivers int64
	twinSeen          time.Time
}

type lastEpoch struct {
	epoch query.Epoch
	EpochReport
}

func (r *reporter) answered(log *slog.Logger, q *query.Signed, report EpochReport) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.last == nil {
		r.last = make(map[query.ID]lastEpoch)
	}
	before, seen := r.last[q.ID]
	r.last[q.ID] = lastEpoch{q.EpochAt(report.Start), report}
	r.answers += int64(report.Answers)

	log = log.With("query", q.Name)
	switch {
	case report.Skipped != "" && report.Skipped != before.Skipped:
		log.Warn("not answering", "reason", report.Skipped)
	case report.Skipped == "" && (!seen || before.Skipped != ""):
		log.Info("answering", "analyst", q.Analyst)
	}
	caps := "max_epsilon"
	if q.Mode == query.Summed {
		caps = "max_summed_epsilon"
	}
	if report.OverCap > 0 && before.OverCap == 0 {
		log.Warn(caps+"_per_day is reached; devices stay silent until charges age out", "devices", report.OverCap)
	}
	if report.OverTotal > 0 && before.OverTotal == 0 {
		log.Warn(caps+"_total is reached; devices stay silent unless the policy raises it", "devices", report.OverTotal)
	}
	if report.SourceProblem != "" && report.SourceProblem != before.SourceProblem {
		log.Warn("trouble with the readings", "reason", report.SourceProblem)
	}
	// For one device this line would be its true answer; status shows it instead.
	if report.Unreached > 0 && report.Answers > 1 && before.Unreached == 0 {
		log.Warn(`the gateway could not reach every device in time, so its answers are void; lighten its load, or split it`)
	}
}

func (r *reporter) delivered(log *slog.Logger, e *outbox.Entry, problem error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delivered := e.Delivered()
	r.delivers += int64(delivered)
	description := ""
	if delivered < len(e.Slots) && problem != nil {
		description = problem.Error()
		log.Warn("some answers were not delivered", "query", e.Header.Query, "answers", len(e.Slots)-delivered, "reason", problem)
	}
	if entry, ok := r.last[e.Header.Query]; ok && entry.epoch == e.Header.Epoch {
		entry.Delivered = delivered
		entry.DeliveryProblem = description
		r.last[e.Header.Query] = entry
	}
}

func (r *reporter) sawTwin(log *slog.Logger, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.twinSeen.IsZero() {
		log.Warn("another machine runs on this client's invite, and their answers get in each other's way; " +
			"give each machine its own invite")
	}
	r.twinSeen = now
}

// keep forgets every other query.
func (r *reporter) keep(queries map[query.ID]query.Epoch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.last, func(id query.ID, _ lastEpoch) bool { _, ok := queries[id]; return !ok })
}

func (r *EpochReport) describe(outcome readings.Outcome) {
	r.SQLFailed, r.SQLTimedOut, r.Unreached = outcome.Failed, outcome.TimedOut, outcome.Unreached
	if outcome.Err != nil {
		r.SourceProblem = outcome.Err.Error()
	}
}

func (r *EpochReport) charged(paid state.Reservation) {
	r.Answers = len(paid.Slots)
	r.OverCap = paid.OverDay
	r.OverTotal = paid.OverTotal
}
