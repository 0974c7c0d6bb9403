package wire

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
)

// Op names what an analyst asks of an aggregator.
type Op string

// The operations.
const (
	OpSubmit   Op = "submit"
	OpList     Op = "list"
	OpStop     Op = "stop"
	OpWatch    Op = "watch"
	OpHistory  Op = "history"
	OpSync     Op = "sync"
	OpFleet    Op = "fleet"
	OpDescribe Op = "describe"
	OpSchema   Op = "schema"
)

// Request is an analyst's call.
type Request struct {
	Op Op `json:"op"`
	// Query is the signed query to submit.
	Query protocol.Signed `json:"query,omitempty"`
	// Name is a query's ID, or the name of the newest query that has it.
	Name string `json:"name,omitempty"`
	// After makes a watch start with the first window that ends after it.
	// Without it, a watch starts with the Last windows already published.
	After *time.Time `json:"after,omitempty"`
	Last  int64      `json:"last,omitempty"`
	// History is the range to read.
	History *History `json:"history,omitempty"`
	Sync    *Sync    `json:"sync,omitempty"`
	// Schema is the analyst's copy, which the aggregator keeps if it is newer than its own.
	Schema protocol.Signed `json:"schema,omitempty"`
	// Extended says that the analyst can read queries of an extended kind. It is shown none otherwise.
	Extended bool `json:"extended,omitempty"`
}

// Sync is one side's part in an exchange of what the fleet key has signed.
type Sync struct {
	Manifests    []protocol.Signed `json:"manifests,omitempty"`
	Certificates []protocol.Signed `json:"certificates,omitempty"`
	// After is where the aggregator's next page of certificates starts.
	After int64 `json:"after,omitempty"`
	// FirstFree is the aggregator's first slot that no certificate, lost ones included, can hold.
	FirstFree int64 `json:"first_free,omitempty"`
}

// History asks for windows over a past range, from stored panes.
type History struct {
	// From and To default to the query's whole life so far.
	From time.Time `json:"from,omitzero"`
	To   time.Time `json:"to,omitzero"`
	// Step is the length of each window. The default is one window over the range.
	Step protocol.Duration `json:"step,omitempty"`
	// Sample is the fraction of each step's epochs to read. The default is all.
	Sample float64 `json:"sample,omitempty"`
	// Within lowers that fraction until reading should take about this long.
	Within protocol.Duration `json:"within,omitempty"`
	// By, in place of Step, folds the range into a window for each hour of the day or each
	// weekday, in Timezone. It is estimate.ByHour or ByWeekday, and the default zone is UTC.
	By       string `json:"by,omitempty"`
	Timezone string `json:"timezone,omitempty"`
}

// Reply is one part of the answer to a Request.
type Reply struct {
	Query  *QueryStatus     `json:"query,omitempty"`
	Window *estimate.Window `json:"window,omitempty"`
	Sync   *Sync            `json:"sync,omitempty"`
	Fleet  *FleetStatus     `json:"fleet,omitempty"`
	Schema protocol.Signed  `json:"schema,omitempty"`
	// Revisions come with the Query of a describe.
	Revisions []Revision `json:"revisions,omitempty"`
	// After comes with a watch's first reply, and is where the watch starts.
	After *time.Time `json:"after,omitempty"`
	// Note says why the windows of a history or watch are not all that was asked for.
	Note string `json:"note,omitempty"`
	// Done marks the last reply, which carries the Error if there is one.
	Done  bool   `json:"done,omitempty"`
	Error string `json:"error,omitempty"`
	// Invalid marks an Error that the request caused.
	Invalid bool `json:"invalid,omitempty"`
	// Extended comes with Done from an aggregator that can run queries of an extended kind.
	Extended bool `json:"extended,omitempty"`
}

// QueryState is where a query is in its life.
type QueryState string

// The states of a query.
const (
	// Starting lasts until the first epoch is closed.
	Starting QueryState = "starting"
	Running  QueryState = "running"
	// Waiting means that an epoch is overdue because too few proxies have sealed it.
	Waiting QueryState = "waiting"
	// Stopping means that the last epochs of a stopped query are still open.
	Stopping QueryState = "stopping"
	Stopped  QueryState = "stopped"
	// Finished means that the query ran for its duration.
	Finished QueryState = "finished"
)

// Ended reports whether the query will publish nothing more.
func (s QueryState) Ended() bool { return s == Stopped || s == Finished }

// QueryStatus describes a query as the aggregator sees it.
type QueryStatus struct {
	ID        query.ID     `json:"query"`
	Name      string       `json:"name"`
	State     QueryState   `json:"state"`
	Analyst   peer.ID      `json:"analyst"`
	Submitted time.Time    `json:"submitted"`
	Query     *query.Query `json:"definition"`
	// Plan is the newest revision.
	Plan *plan.Plan `json:"plan"`
	// Epsilon is that plan's local ε per answer. A summed query has none, and has Summed instead.
	Epsilon float64               `json:"epsilon,omitzero"`
	Summed  *scheme.SummedPrivacy `json:"summed,omitempty"`
	// NextEpoch is the oldest epoch that is not closed.
	NextEpoch query.Epoch `json:"next_epoch"`
	// LastAnswers counts the valid answers of the epoch before it.
	LastAnswers int64 `json:"last_answers"`
	// FractionError is the widest bucket's, over a window that ends with that
	// epoch; 0 if there is none yet, or the query has a range.
	FractionError float64 `json:"fraction_error"`
	// MeanError takes its place for a range, in the query's unit; nil while the mean is undefined.
	MeanError *float64 `json:"mean_error,omitempty"`
	// Note explains a state that needs attention.
	Note string `json:"note,omitempty"`
}

// ProxyStatus is what became of one proxy's runs, over all queries.
type ProxyStatus struct {
	ID        peer.ID `json:"id"`
	Operator  string  `json:"operator"`
	Cell      string  `json:"cell"`
	Connected bool    `json:"connected"`
	// LastSeal is when the last run that counted arrived.
	LastSeal time.Time `json:"last_seal,omitzero"`
	// Runs and Missed count the epochs that closed with and without its run.
	Runs   int64 `json:"runs"`
	Missed int64 `json:"missed"`
	// Shares counts those in its runs. Rejected and Incomplete are the ones
	// whose answers did not count, and Mismatched those that failed a hash. A summed
	// report counts as a share, and as mismatched if its batch's two sums were refused.
	Shares     int64 `json:"shares"`
	Rejected   int64 `json:"rejected"`
	Mismatched int64 `json:"mismatched"`
	Incomplete int64 `json:"incomplete"`
	// Late counts the shares of runs that came after their epoch closed.
	Late int64 `json:"late"`
	// Suspect is set if its mismatches stand out from those of every other proxy
	// of its cell. That is evidence, not proof: devices can send bad hashes too.
	Suspect bool `json:"suspect"`
	// DeclinesSummed is set if it takes no summed work, by choice or because its release has none.
	DeclinesSummed bool `json:"declines_summed,omitempty"`
}
